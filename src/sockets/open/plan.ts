/** What is to be done to a socket as it is opened, whether a builder, `prepare`, a scope or the supervisor asks for it. */
import type { IpFamily, UnixType } from '../../../platforms/base/socket.js';
import type { Source } from '../../options/precedence.js';
import { mergeSettings, setting, type Settings } from '../../options/settings.js';
import type { HostAndPort } from '../address.js';

/** Gets a socket's descriptor, borrowed, before it binds or connects. A promise that it returns is awaited. */
export type Configure = (fd: number) => unknown;

export interface Configurer {
  readonly run: Configure;
  readonly source: Source;
}

export interface Plan<Local = never> {
  readonly settings: Settings;
  readonly configurers: readonly Configurer[];
  readonly local?: Local | undefined;
  readonly family?: IpFamily | undefined;
  /** Whether a TCP socket is Multipath TCP. */
  readonly multipath?: boolean | undefined;
  /** The network namespace to open it in, as a path or a descriptor. */
  readonly namespace?: string | number | undefined;
  /** The type of a Unix socket. The default is a stream. */
  readonly unixType?: UnixType | undefined;
  readonly backlog?: number | undefined;
  /** The permissions of a Unix socket's file. */
  readonly mode?: number | undefined;
  /** Permissions to add to those that the file gets anyway. */
  readonly addedMode?: number | undefined;
}

export type IpPlan = Plan<HostAndPort>;
export type UnixPlan = Plan<string>;

export const EMPTY_PLAN: Plan = { settings: [], configurers: [] };

/** The options merge by their precedence. The later plan's functions run last, and the rest of it stands. */
export function mergePlans<Local>(earlier: Plan | undefined, later: Plan<Local>): Plan<Local>;
export function mergePlans(earlier: Plan | undefined, later: Plan | undefined): Plan | undefined;
export function mergePlans(
  earlier: Plan | undefined,
  later: Plan<unknown> | undefined,
): Plan<unknown> | undefined {
  if (!earlier || !later) return earlier ?? later;
  return {
    ...later,
    settings: mergeSettings(earlier.settings, later.settings),
    configurers: [...earlier.configurers, ...later.configurers],
  };
}

/** The plan with further options, each at its own source's precedence. */
export const withSettings = <Local>(plan: Plan<Local>, settings: Settings): Plan<Local> => ({
  ...plan,
  settings: mergeSettings(settings, plan.settings),
});

/** Node's defaults for a TCP socket that binds, less any that `SOCKWRIGHT_DISABLE` names. */
export const bindDefaults = (family: IpFamily): Settings =>
  [
    ...(family === 'ipv6' ? [setting('ipv6Only', false, 'node')] : []),
    setting('reuseAddress', true, 'node'),
  ].filter(({ option }) => option.binding);
