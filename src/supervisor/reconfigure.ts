/** Changes the options of listeners that stay open across a reload. */
import { isDeepStrictEqual } from 'node:util';
import type { SocketView } from '../../native/socket-view.js';
import type { Option } from '../options/option.js';
import { applySettingsOrUndo, mergeSettings, type Settings } from '../options/settings.js';
import { Descriptor } from '../sockets/descriptor.js';

const canBeUndone = ({ entry }: Option): boolean => entry.access === 'both' && !entry.irreversible;

/** What a new socket of this kind has for each option. */
function defaultsOf(options: readonly Option[], like: SocketView): Settings {
  if (options.length === 0) return [];
  const fresh = Descriptor.open(like.family === 'ipv6' ? 'ipv6' : 'ipv4', 'stream');
  try {
    return options.map((option) => ({ option, value: option.get(fresh.view('getsockopt')) }));
  } finally {
    fresh.close();
  }
}

/** An option that `after` no longer has goes back to its default. */
export function changeSettings(sockets: readonly Descriptor[], before: Settings, after: Settings): void {
  const views = sockets.map((socket) => socket.view('setsockopt'));
  const dropped = before
    .map(({ option }) => option)
    .filter((old) => !after.some(({ option }) => option === old));
  const changed = after.filter(
    ({ option, value }) =>
      !before.some((old) => old.option === option && isDeepStrictEqual(old.value, value)),
  );
  const changes = mergeSettings(defaultsOf(dropped.filter(canBeUndone), views[0] as SocketView), changed);
  for (const view of views) applySettingsOrUndo(view, changes);
  for (const { name } of dropped.filter((option) => !canBeUndone(option))) {
    process.emitWarning(
      `Option '${name}' cannot be taken off an open listener, and holds until the supervisor restarts`,
      {
        code: 'SOCKWRIGHT_OPTION_KEPT',
      },
    );
  }
}
