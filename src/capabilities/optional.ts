import { currentPlatform } from '../../native/system.js';
import { checkChoice, checkKeys } from '../../platforms/base/arguments.js';
import { parseSettings, type Setting, type Settings, settingsToObject } from '../options/settings.js';
import { whyNoKernel } from '../options/trial.js';
import { tryOption } from '../options/try-option.js';
import type { SocketOptions, WritableOptionName } from '../options/types.js';

/** What `optional` leaves out, besides what the system lacks. */
export interface OptionalPolicy {
  /** `'skip'` also leaves out what a privilege or a sysctl blocks. By default it is kept, so that the call can fail. */
  readonly blocked?: 'keep' | 'skip' | undefined;
}

/** It is tried with its own value and each time, since some values need no privilege and a process may give one up. */
function isBlocked({ option, value }: Setting): boolean {
  const { reason, isGuess } = tryOption(option.name, option.binding, value);
  return reason !== undefined && !isGuess;
}

let hasWarned = false;

/** Without koffi every option is left out, and that is no lack of the system's. */
function warnIfNoKoffi(): void {
  const cause = !hasWarned && currentPlatform() ? whyNoKernel() : undefined;
  if (cause === undefined) return;
  hasWarned = true;
  process.emitWarning(`optional() leaves out every option, since ${cause}`, { code: 'SOCKWRIGHT_NO_KOFFI' });
}

export function usableSettings(settings: Settings, policy: unknown = {}): Settings {
  const { blocked = 'keep' } = checkKeys(policy, 'The second argument', ['blocked']);
  const skipsBlocked = checkChoice(blocked, 'blocked', ['keep', 'skip']) === 'skip';
  if (settings.length > 0) warnIfNoKoffi();
  return settings.filter((each) => each.option.isSupported && !(skipsBlocked && isBlocked(each)));
}

/** Splits options into those that this system has, and the names of those that it lacks. Bad ones still throw. */
export function optional<Name extends keyof SocketOptions = keyof SocketOptions>(
  options: Pick<SocketOptions, Name>,
  policy?: OptionalPolicy,
): { options: Pick<SocketOptions, Name>; skipped: WritableOptionName[] } {
  const settings = parseSettings(options, 'direct');
  // An array's `map` passes an index, and may go on doing so.
  const usable = settingsToObject(usableSettings(settings, typeof policy === 'number' ? {} : policy));
  const given = new Set<string>(settings.map(({ option }) => option.name));
  return {
    options: usable as Pick<SocketOptions, Name>,
    skipped: Object.keys(options).filter(
      (name) => given.has(name) && !(name in usable),
    ) as WritableOptionName[],
  };
}
