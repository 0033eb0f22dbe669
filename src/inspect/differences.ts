/** Which of a socket's options differ from a new socket's. */
import { isDeepStrictEqual } from 'node:util';
import type { OptionName } from '../../platforms/catalogue/index.js';
import { getOptions } from '../options/named.js';
import { optionNamed } from '../options/option.js';
import { Sandbox } from '../options/trial.js';
import type { SocketOptionValues } from '../options/types.js';

export type NamedValue = readonly [name: string, value: unknown];

export interface Differences {
  /** Someone has set these. */
  readonly set: readonly NamedValue[];
  /** Linux changes these by itself as traffic flows, so a difference does not show that someone has set them. */
  readonly tuned: readonly NamedValue[];
}

const TUNED_ON_CONNECTIONS: readonly string[] = [
  'incomingCpu',
  'maxSegmentSize',
  'quickAck',
  'receiveBufferSize',
  'sendBufferSize',
  'windowClamp',
] satisfies OptionName[];

/** The options of a new socket of each family and type. They hold for one network namespace only. */
export type NewSockets = Map<string, SocketOptionValues | undefined>;

/** `undefined` where no such socket can be made: one of another family, or a raw one, which needs a privilege. */
export function optionsOfNew(
  { socketFamily: family, socketType: type }: SocketOptionValues,
  newSockets: NewSockets,
): SocketOptionValues | undefined {
  if (!family || !type || family === 'other' || type === 'other') return undefined;
  const key = `${family} ${type}`;
  if (newSockets.has(key)) return newSockets.get(key);
  let options: SocketOptionValues | undefined;
  try {
    options = Sandbox.run((sandbox) => getOptions(sandbox.open(family, type).fd));
  } catch {
    // The caller says that there is nothing to compare with.
  }
  newSockets.set(key, options);
  return options;
}

/** Only options that can be set count. `undefined` if there is no new socket to compare with. */
export function differencesFromNew(
  options: SocketOptionValues,
  newSockets: NewSockets,
): Differences | undefined {
  const fresh = optionsOfNew(options, newSockets) as Record<string, unknown> | undefined;
  if (!fresh) return undefined;
  const differing = Object.entries(options).filter(
    ([name, value]) => optionNamed(name).entry.access === 'both' && !isDeepStrictEqual(value, fresh[name]),
  );
  const state = options.tcpInfo?.state;
  const isTuned = ([name]: NamedValue): boolean =>
    state === undefined ? name === 'incomingCpu' : state !== 'listen' && TUNED_ON_CONNECTIONS.includes(name);
  return { set: differing.filter((each) => !isTuned(each)), tuned: differing.filter(isTuned) };
}
