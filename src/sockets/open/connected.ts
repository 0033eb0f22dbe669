/** Opens the socket that a plan describes, and connects it. */
import { hasCode, type IpType } from '../../../platforms/base/socket.js';
import { type HostAndPort, isAbstract, padAbstractName } from '../address.js';
import type { Cancellation } from '../cancellation.js';
import { connect, connectNowOrLater } from '../operations.js';
import type { OwnedFd } from '../owned-fd.js';
import { checkUnixPathSupported, isHostName, lookUp, toAddressInfo } from '../resolve.js';
import { openIpSocket, resolveLocal } from './bound.js';
import { handOverOrClose, keepOwned } from './open-socket.js';
import type { IpPlan } from './plan.js';
import { raceConnections } from './race.js';
import { runWaiting } from './steps.js';

/** The plan's `local` must be resolved, and `peer` must be no name. */
function connectToPeer<T>(
  plan: IpPlan,
  type: IpType,
  peer: HostAndPort,
  handOver: (owned: OwnedFd) => T,
  cancellation: Cancellation,
): Promise<T> {
  const family = plan.family ?? peer.family ?? 'ipv4';
  const address = toAddressInfo(peer, family, 'remote');
  const connectTo = (owned: OwnedFd): Promise<void> | undefined =>
    connectNowOrLater(owned, address, cancellation);
  return runWaiting(openIpSocket(plan, { type, connect: connectTo, handOver }, family), cancellation);
}

async function resolveAndConnect<T>(
  plan: IpPlan,
  type: IpType,
  remote: HostAndPort,
  handOver: (owned: OwnedFd) => T,
  cancellation: Cancellation,
): Promise<T> {
  const resolved = await resolveLocal(
    { ...plan, family: plan.family ?? (plan.local?.family ? undefined : remote.family) },
    cancellation,
  );
  const peers = await lookUp(remote, resolved.family, cancellation);
  // A UDP connect cannot tell a live address from a dead one, so it takes IPv4, as an unconnected one does.
  const candidates = type === 'stream' ? peers : [peers.find((peer) => peer.family === 'ipv4') ?? peers[0]];
  const attempt = async (peer: HostAndPort, ofAttempt: Cancellation): Promise<OwnedFd> =>
    connectToPeer(resolved, type, peer, keepOwned, ofAttempt);
  // Two attempts cannot hold one local port.
  const winner = await raceConnections(candidates, attempt, { overlap: !resolved.local?.port }, cancellation);
  return handOverOrClose(winner, cancellation, handOver);
}

/** With no name and no local address there is nothing to resolve, which is the usual case for a proxy. */
export function openIpConnection<T>(
  plan: IpPlan,
  type: IpType,
  remote: HostAndPort,
  handOver: (owned: OwnedFd) => T,
  cancellation: Cancellation,
): Promise<T> {
  const open = plan.local || isHostName(remote) ? resolveAndConnect : connectToPeer;
  return open(plan, type, remote, handOver, cancellation);
}

export async function connectUnix(owned: OwnedFd, path: string, cancellation: Cancellation): Promise<void> {
  try {
    await connect(owned, checkUnixPathSupported(path), cancellation);
  } catch (error) {
    if (!isAbstract(path) || !hasCode(error, 'ECONNREFUSED')) throw error;
    // The listener may be Node 20's own.
    await connect(owned, padAbstractName(path), cancellation).catch((second: unknown) => {
      throw hasCode(second, 'ECONNREFUSED') ? error : second;
    });
  }
}
