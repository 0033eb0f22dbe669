/** Opens the socket that a plan describes, and connects it. */
import type { LookupFunction } from 'node:net';
import { hasCode, type IpType } from '../../../platforms/base/socket.js';
import { type HostAndPort, isAbstract, padAbstractName } from '../address.js';
import type { Cancellation } from '../cancellation.js';
import { connect, connectNowOrLater } from '../operations.js';
import type { OwnedFd } from '../owned-fd.js';
import { checkUnixPathSupported, isHostName, lookUp, toAddressInfo } from '../resolve.js';
import { Attempts } from './attempts.js';
import { openIpSocket, resolveLocal } from './bound.js';
import { handOverOrClose, keepOwned } from './open-socket.js';
import type { IpPlan } from './plan.js';
import { alternateFamilies, raceConnections, type RaceRules } from './race.js';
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

/** One of the addresses that a user has given, with the plan for its port. */
interface Target {
  readonly remote: HostAndPort;
  readonly plan: IpPlan;
}

/** One call's search for a peer that answers. */
class PeerSearch {
  readonly attempts = new Attempts();
  readonly #type: IpType;
  readonly #lookup: LookupFunction | undefined;

  constructor(type: IpType, lookup: LookupFunction | undefined) {
    this.#type = type;
    this.#lookup = lookup;
  }

  /** A name is looked up only when its turn comes, so one whose resolver is silent holds up no other. */
  connectToAny(targets: readonly Target[], cancellation: Cancellation): Promise<OwnedFd> {
    const attempt = (target: Target, ofAttempt: Cancellation): Promise<OwnedFd> =>
      this.#connectTo(target, ofAttempt);
    return raceConnections(targets, attempt, this.#rules(targets[0]?.plan), cancellation);
  }

  async #connectTo({ remote, plan }: Target, cancellation: Cancellation): Promise<OwnedFd> {
    const family = plan.family ?? (plan.local?.family ? undefined : remote.family);
    const resolved = await resolveLocal({ ...plan, family }, cancellation, this.#lookup);
    const peers = isHostName(remote)
      ? await this.attempts.follow(remote, lookUp(remote, resolved.family, cancellation, this.#lookup))
      : ([remote] as const);
    // A UDP connect cannot tell a live address from a dead one, so it takes IPv4, as an unconnected one does.
    const candidates =
      this.#type === 'stream'
        ? alternateFamilies(peers)
        : [peers.find((peer) => peer.family === 'ipv4') ?? peers[0]];
    const attempt = async (peer: HostAndPort, ofAttempt: Cancellation): Promise<OwnedFd> =>
      this.attempts.follow(peer, connectToPeer(resolved, this.#type, peer, keepOwned, ofAttempt));
    return raceConnections(candidates, attempt, this.#rules(plan), cancellation);
  }

  #rules(plan: IpPlan | undefined): RaceRules {
    // Two attempts cannot hold one local port.
    return { overlap: !plan?.local?.port, isLookupFailure: (error) => this.attempts.isLookupFailure(error) };
  }
}

async function searchAndConnect<T>(
  search: PeerSearch,
  targets: readonly Target[],
  handOver: (owned: OwnedFd) => T,
  cancellation: Cancellation,
): Promise<T> {
  const searching = search.connectToAny(targets, cancellation);
  // A user's lookup may hold nothing open, and this has the time limit keep the process alive.
  cancellation.race(searching).catch(() => undefined);
  const winner = await searching.catch((error: unknown) => Promise.reject(search.attempts.addTo(error)));
  return handOverOrClose(winner, cancellation, handOver);
}

/** With one IP address and no local address there is nothing to resolve, which is the usual case for a proxy. */
export function openIpConnection<T>(
  targets: readonly Target[],
  type: IpType,
  lookup: LookupFunction | undefined,
  handOver: (owned: OwnedFd) => T,
  cancellation: Cancellation,
): Promise<T> {
  const { plan, remote } = targets[0] as Target;
  return targets.length > 1 || plan.local || isHostName(remote)
    ? searchAndConnect(new PeerSearch(type, lookup), targets, handOver, cancellation)
    : connectToPeer(plan, type, remote, handOver, cancellation);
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
