/** Opens the socket that a plan describes, up to the point at which it is bound or listens. */
import type { LookupFunction } from 'node:net';
import { invalidValue } from '../../../platforms/base/arguments.js';
import { hasCode, type IpFamily } from '../../../platforms/base/socket.js';
import { type HostAndPort, isAbstract } from '../address.js';
import type { Cancellation } from '../cancellation.js';
import { lookUp, toAddressInfo } from '../resolve.js';
import { type Opening, openSocket } from './open-socket.js';
import { bindDefaults, type IpPlan, type UnixPlan, withSettings } from './plan.js';
import type { Steps } from './steps.js';

export const ANY_ADDRESS: HostAndPort = { host: undefined, family: undefined, port: 0 };

/** The part of an opening that does not follow from the plan. */
export type Purpose<T> = Omit<Opening<T>, 'family' | 'local'>;

/** The plan with its local name resolved, and the family that the address decides. */
export async function resolveLocal(
  plan: IpPlan,
  cancellation: Cancellation,
  lookup?: LookupFunction,
): Promise<IpPlan> {
  if (!plan.local) return plan;
  const [local] = await lookUp(plan.local, plan.family, cancellation, lookup);
  return { ...plan, local, family: plan.family ?? local.family };
}

/** The plan's `local` must be resolved. Without one, the socket is not bound. */
export function openIpSocket<T>(plan: IpPlan, purpose: Purpose<T>, family = plan.family ?? 'ipv4'): Steps<T> {
  const local = plan.local && toAddressInfo(plan.local, family, 'local');
  // The spread comes last, because V8 is slow to add keys to a copy, and this runs for each connection.
  return openSocket(plan, { family, local, ...purpose });
}

/** Opens a TCP listener with Node's defaults, in the family that Node would pick. The plan must be resolved. */
export function* openTcpListener<T>(plan: IpPlan, purpose: Omit<Purpose<T>, 'type'>): Steps<T> {
  const bound = { ...plan, local: plan.local ?? ANY_ADDRESS };
  const openIn = (family: IpFamily): Steps<T> =>
    openIpSocket(
      withSettings(bound, bindDefaults(family)),
      { listens: true, ...purpose, type: 'stream' },
      family,
    );
  try {
    return yield* openIn(plan.family ?? 'ipv6');
  } catch (error) {
    // With no host, a machine without IPv6 listens on IPv4.
    if (plan.family !== undefined || !hasCode(error, 'EAFNOSUPPORT', 'EADDRNOTAVAIL')) throw error;
    return yield* openIn('ipv4');
  }
}

export function checkUnixPlan({ local, mode }: UnixPlan): void {
  if (mode !== undefined && (local === undefined || isAbstract(local)))
    throw invalidValue(
      'mode() needs a socket that is bound to a path: without a file there are no permissions',
    );
}

export function openUnixSocket<T>(plan: UnixPlan, purpose: Omit<Purpose<T>, 'type'>): Steps<T> {
  checkUnixPlan(plan);
  return openSocket(plan, { ...purpose, family: 'unix', type: plan.unixType ?? 'stream', local: plan.local });
}
