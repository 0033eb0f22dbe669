/** Connects to one of several addresses, so that one that never answers does not hold up the rest. */
import { SocketError } from '../../../native/errors/socket-error.js';
import { setRealTimeout } from '../../../native/readiness/timers.js';
import { hasCode } from '../../../platforms/base/socket.js';
import type { HostAndPort } from '../address.js';
import { Cancellation } from '../cancellation.js';
import type { OwnedFd } from '../owned-fd.js';

/** The head start that each attempt gets, as RFC 8305 recommends. */
const HEAD_START_MS = 250;

export interface RaceRules {
  /** Whether an attempt may start while an earlier one is under way. */
  readonly overlap: boolean;
  isLookupFailure(error: unknown): boolean;
}

/** These say more about this machine than about the peer. */
const isUnusableFamily = (error: unknown): boolean =>
  hasCode(error, 'EAFNOSUPPORT', 'EADDRNOTAVAIL', 'ENETUNREACH');

/** A refused option, or a `configure` that throws, ends the whole call: it must not be got round by another address. */
function concernsOneAddress(error: unknown): boolean {
  return error instanceof SocketError && (error.syscall === 'connect' || isUnusableFamily(error));
}

export function alternateFamilies(peers: readonly HostAndPort[]): HostAndPort[] {
  const first = peers.filter((peer) => peer.family === peers[0]?.family);
  const second = peers.filter((peer) => !first.includes(peer));
  return peers.flatMap((_, index) => [first[index], second[index]]).filter((peer) => peer !== undefined);
}

/** Resolves to the first connection made, and only once every other attempt has closed its socket. */
export async function raceConnections<Peer>(
  peers: readonly Peer[],
  attempt: (peer: Peer, cancellation: Cancellation) => Promise<OwnedFd>,
  { overlap, isLookupFailure }: RaceRules,
  cancellation: Cancellation,
): Promise<OwnedFd> {
  if (peers.length === 1) return attempt(peers[0] as Peer, cancellation);
  cancellation.throwIfCancelled();
  const attempts = new Cancellation();
  const running: Promise<void>[] = [];
  const failures: unknown[] = [];
  let winner: OwnedFd | undefined;
  let verdict: { readonly error: unknown } | undefined;

  const end = (error: unknown): void => {
    verdict ??= { error };
    attempts.cancel(new Error('The connect has ended'));
  };
  const onConnected = (owned: OwnedFd): void => {
    if (verdict) owned.close();
    else winner = owned;
    end(undefined);
  };
  const onFailed = (error: unknown): void =>
    concernsOneAddress(error) || isLookupFailure(error) ? void failures.push(error) : end(error);

  const stopListening = cancellation.onCancel(end);
  for (const peer of peers) {
    if (verdict) break;
    const settled = attempt(peer, attempts).then(onConnected, onFailed);
    running.push(settled);
    let timer: NodeJS.Timeout | undefined;
    await Promise.race([
      settled,
      new Promise<void>((resolve) => overlap && (timer = setRealTimeout(resolve, HEAD_START_MS))),
    ]);
    timer?.close();
  }
  await Promise.all(running);
  stopListening();
  if (winner) return winner;
  throw verdict ? verdict.error : (failures.find((error) => !isUnusableFamily(error)) ?? failures[0]);
}
