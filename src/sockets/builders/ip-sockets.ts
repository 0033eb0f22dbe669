/** Carries out the plan of a TCP or UDP builder. */
import type { AddressInfo } from 'node:net';
import { hasCode, type IpFamily } from '../../../platforms/socket.js';
import { optionNamed } from '../../options/option.js';
import { mergeSettings, type Settings } from '../../options/settings.js';
import type { HostAndPort } from '../address.js';
import type { Cancellation } from '../cancellation.js';
import type { Descriptor } from '../descriptor.js';
import { bind, connect, DEFAULT_BACKLOG, listen } from '../operations.js';
import { lookUp, toAddressInfo } from '../resolve.js';
import { closingOnFailure, openConfigured, type Plan } from './plan.js';
import { raceConnections } from './race.js';

export type IpPlan = Plan<HostAndPort>;
type IpType = 'stream' | 'datagram';

export const ANY_ADDRESS: HostAndPort = { host: undefined, family: undefined, port: 0 };

const isReuse = ({ option }: Settings[number]): boolean =>
  option.name === 'reusePort' || option.name === 'reuseAddress';

/** Asked for port 0, a UDP socket that may share can be given a port that someone else shares. So one that may not asks. */
async function unsharedPort(
  plan: IpPlan,
  family: IpFamily,
  address: AddressInfo,
  cancellation: Cancellation,
): Promise<number> {
  const settings = plan.settings.filter((setting) => !isReuse(setting));
  const probe = await openConfigured({ settings, configurers: [] }, family, 'datagram', cancellation);
  try {
    bind(probe, address);
    return (probe.view('getsockname').localAddress() as AddressInfo).port;
  } catch {
    // The real bind reports it, or succeeds thanks to something that `configure` set.
    return 0;
  } finally {
    probe.close();
  }
}

/** The plan's `local` must be a literal address, or absent for no bind. */
async function openBound(
  plan: IpPlan,
  family: IpFamily,
  type: IpType,
  cancellation: Cancellation,
): Promise<Descriptor> {
  const address = plan.local && toAddressInfo(plan.local, family, 'local');
  const descriptor = await openConfigured(plan, family, type, cancellation);
  if (!address) return descriptor;
  return closingOnFailure(descriptor, async () => {
    const mayJoinStranger =
      type === 'datagram' &&
      address.port === 0 &&
      plan.settings.some((setting) => isReuse(setting) && setting.value);
    bind(
      descriptor,
      mayJoinStranger
        ? { ...address, port: await unsharedPort(plan, family, address, cancellation) }
        : address,
    );
    return descriptor;
  });
}

/** The plan with its local name resolved, and the family that the address decides. */
export async function resolveLocal(plan: IpPlan, cancellation: Cancellation): Promise<IpPlan> {
  if (!plan.local) return plan;
  const [local] = await lookUp(plan.local, plan.family, cancellation);
  return { ...plan, local, family: plan.family ?? local.family };
}

export async function openIpSocket(
  plan: IpPlan,
  type: IpType,
  cancellation: Cancellation,
): Promise<Descriptor> {
  const resolved = await resolveLocal(plan, cancellation);
  return openBound(resolved, resolved.family ?? 'ipv4', type, cancellation);
}

/** Node's defaults for a listener, under the plan's own options. */
export function withListenerDefaults(plan: IpPlan, family: IpFamily): IpPlan {
  const defaults: Settings = [
    { option: optionNamed('reuseAddress'), value: true },
    ...(family === 'ipv6' ? [{ option: optionNamed('ipv6Only'), value: false }] : []),
  ];
  return { ...plan, settings: mergeSettings(defaults, plan.settings) };
}

/** Opens a resolved plan's TCP listener, with Node's defaults, in the family that Node would pick. */
export function inListenerFamily<T>(
  plan: IpPlan,
  open: (plan: IpPlan, family: IpFamily) => Promise<T>,
): Promise<T> {
  const openIn = (family: IpFamily): Promise<T> => open(withListenerDefaults(plan, family), family);
  return openIn(plan.family ?? 'ipv6').catch((error: unknown) => {
    // With no host, a machine without IPv6 listens on IPv4.
    if (plan.family === undefined && hasCode(error, 'EAFNOSUPPORT', 'EADDRNOTAVAIL')) return openIn('ipv4');
    throw error;
  });
}

export async function openTcpListener(plan: IpPlan, cancellation: Cancellation): Promise<Descriptor> {
  const resolved = await resolveLocal({ ...plan, local: plan.local ?? ANY_ADDRESS }, cancellation);
  const descriptor = await inListenerFamily(resolved, (listener, family) =>
    openBound(listener, family, 'stream', cancellation),
  );
  return closingOnFailure(descriptor, () => {
    listen(descriptor, plan.backlog ?? DEFAULT_BACKLOG);
    return descriptor;
  });
}

export async function openConnected(
  plan: IpPlan,
  type: IpType,
  remote: HostAndPort,
  cancellation: Cancellation,
): Promise<Descriptor> {
  const resolved = await resolveLocal(
    { ...plan, family: plan.family ?? (plan.local?.family ? undefined : remote.family) },
    cancellation,
  );
  const peers = await lookUp(remote, resolved.family, cancellation);
  // A UDP connect cannot tell a live address from a dead one, so it takes IPv4, as an unconnected one does.
  const candidates = type === 'stream' ? peers : [peers.find((peer) => peer.family === 'ipv4') ?? peers[0]];
  const attempt = async (peer: HostAndPort, attemptCancellation: Cancellation): Promise<Descriptor> => {
    const family = resolved.family ?? peer.family ?? 'ipv4';
    const address = toAddressInfo(peer, family, 'remote');
    const descriptor = await openBound(resolved, family, type, attemptCancellation);
    await closingOnFailure(descriptor, () => connect(descriptor, address, attemptCancellation));
    return descriptor;
  };
  // Two attempts cannot hold one local port.
  return raceConnections(candidates, attempt, { overlap: !resolved.local?.port }, cancellation);
}
