/** Finds every fault of a config file, for several systems at once. */
import type { PlatformName } from '../../platforms/base/socket.js';
import { locatorFor, readTextFile } from './file.js';
import { parseJson } from './json.js';
import { findFaults, type SocketConfig } from './resolve.js';
import { showText } from './show-text.js';

export interface ConfigFault {
  /** It starts with the file and the place. */
  readonly message: string;
  /** Both count from 1, and are absent for a fault of the whole file. */
  readonly line?: number;
  readonly column?: number;
  /** Those of the systems asked for on which it is a fault. */
  readonly platforms: PlatformName[];
}

export interface Review {
  /** It is valid for each system that no fault names. */
  readonly config: SocketConfig;
  /** In the order of the file. */
  readonly faults: readonly ConfigFault[];
}

/** A file with more is no config, and finding the nearest spelling for each would take long. */
const MOST_FAULTS = 1000;

export function reviewConfigFile(path: string, platforms: readonly PlatformName[]): Review {
  const file = showText(path);
  const faults = new Map<string, ConfigFault>();
  function note({ message }: Error, on: readonly PlatformName[]): void {
    const [, line, column] = /^:(\d+):(\d+): /.exec(message.slice(file.length)) ?? [];
    const place = line === undefined ? {} : { line: Number(line), column: Number(column) };
    const known = faults.get(message)?.platforms ?? [];
    faults.set(message, { message, ...place, platforms: [...new Set([...known, ...on])] });
  }
  function noteUpToLimit(error: Error, on: readonly PlatformName[]): void {
    note(error, on);
    if (faults.size >= MOST_FAULTS) throw new Error(`${file}: the check stopped at ${MOST_FAULTS} faults`);
  }

  let config: SocketConfig = {};
  try {
    const { value, placeOf } = parseJson(readTextFile(path), file, (error) =>
      noteUpToLimit(error, platforms),
    );
    const locate = locatorFor(file, placeOf);
    for (const platform of platforms)
      findFaults(value, platform, locate, (error) => noteUpToLimit(error, [platform]), true);
    config = value as SocketConfig;
  } catch (error) {
    // Nothing can be said of what follows a fault of syntax.
    note(error as Error, platforms);
  }
  const inFileOrder = (a: ConfigFault, b: ConfigFault): number =>
    (a.line ?? Infinity) - (b.line ?? Infinity) || (a.column ?? 0) - (b.column ?? 0);
  return { config, faults: [...faults.values()].sort(inFileOrder) };
}
