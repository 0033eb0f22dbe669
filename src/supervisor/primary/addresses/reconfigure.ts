/** Changes the options of listeners that stay open across a reload. */
import { isDeepStrictEqual } from 'node:util';
import type { SocketRef } from '../../../../native/socket-ref.js';
import { hasCode } from '../../../../platforms/base/socket.js';
import type { Option } from '../../../options/option.js';
import {
  checkSettingsSuitNode,
  applySettingsOrUndo,
  mergeSettings,
  type Settings,
  valueIn,
} from '../../../options/settings.js';
import { OwnedFd } from '../../../sockets/owned-fd.js';

export const canBeUndone = ({ entry }: Option): boolean => entry.access === 'both' && !entry.irreversible;

/** What a new socket of this kind has for each option. */
export function defaultsOf(options: readonly Option[], like: SocketRef): Settings {
  if (options.length === 0) return [];
  const fresh = OwnedFd.open(
    like.family === 'other' ? 'ipv4' : like.family,
    like.type === 'datagram' ? 'datagram' : 'stream',
  );
  try {
    return options.map((option) => ({
      option,
      value: option.get(fresh.borrow('getsockopt')),
      source: 'node',
    }));
  } finally {
    fresh.close();
  }
}

/** For the options whose values add up on a socket, so that setting a new one leaves the old one there. */
function removeLeftovers(socket: SocketRef, before: Settings, after: Settings): void {
  for (const { option, value } of before) {
    for (const removal of option.entry.value?.removals?.(value, valueIn(after, option.name)) ?? []) {
      try {
        option.set(socket, removal);
      } catch (error) {
        // The program has taken it off itself.
        if (!hasCode(error, 'ENOENT')) throw error;
      }
    }
  }
}

/** An option that `after` no longer has goes back to its default. */
export function changeSettings(sockets: readonly OwnedFd[], before: Settings, after: Settings): void {
  checkSettingsSuitNode(after);
  const refs = sockets.map((socket) => socket.borrow('setsockopt'));
  const dropped = before
    .map(({ option }) => option)
    .filter((old) => !after.some(({ option }) => option === old));
  const changed = after.filter(
    ({ option, value }) =>
      !before.some((old) => old.option === option && isDeepStrictEqual(old.value, value)),
  );
  const changes = mergeSettings(defaultsOf(dropped.filter(canBeUndone), refs[0] as SocketRef), changed);
  for (const ref of refs) applySettingsOrUndo(ref, changes);
  for (const ref of refs) removeLeftovers(ref, before, after);
  for (const { name } of dropped.filter((option) => !canBeUndone(option) && !option.entry.value?.removals)) {
    process.emitWarning(
      `Option '${name}' cannot be taken off an open listener, and holds until the supervisor restarts`,
      {
        code: 'SOCKWRIGHT_OPTION_KEPT',
      },
    );
  }
}
