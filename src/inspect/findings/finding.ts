/** What a finding is, and what the rules that make them are given. */
import { joinHostAndPort, type SocketAddress } from '../../../platforms/base/socket.js';
import type { Figures, InspectedSocket } from '../read-socket.js';

export interface Finding {
  readonly code:
    | 'accept-queue-overflow'
    | 'receive-drops'
    | 'retransmitting'
    | 'peer-not-reading'
    | 'not-reading'
    | 'close-wait'
    | 'descriptor-limit';
  /** One sentence, with the figure and the cure. */
  readonly message: string;
  readonly pid: number;
  readonly fds: readonly number[];
}

export interface Verdict extends Omit<Finding, 'pid'> {
  /** It says that something is stuck, so it holds only if it still does at the end of the whole watch. */
  readonly isStall?: boolean;
}

export interface WatchedSocket extends InspectedSocket {
  /** The figures of the latest look. */
  readonly now: Figures;
}

/** A process, with the sockets that have stayed open since the first look. */
export interface Watched {
  readonly pid: number;
  readonly sockets: readonly WatchedSocket[];
  readonly watchedMs: number;
}

export type Rule = (watched: Watched) => Verdict[];

export const total = <T>(items: readonly T[], figure: (item: T) => number | undefined): number =>
  items.reduce((sum, item) => sum + (figure(item) ?? 0), 0);

export const fdsOf = (sockets: readonly WatchedSocket[]): number[] => sockets.map(({ fd }) => fd);

export const amount = (count: number, noun: string): string => `${count} ${noun}${count === 1 ? '' : 's'}`;

export const duration = (ms: number): string => `${Math.round(ms / 1000)} s`;

export const hostOf = (end: SocketAddress | null): string => (typeof end === 'object' && end?.address) || '';

export const placeOf = (end: SocketAddress | null): string =>
  end && typeof end === 'object' ? joinHostAndPort(end.address, end.port) : (end ?? '');

/** The groups of sockets that have the same key, the largest first. */
export function groupsOf(
  sockets: readonly WatchedSocket[],
  keyOf: (socket: WatchedSocket) => string,
): [string, WatchedSocket[]][] {
  const groups = new Map<string, WatchedSocket[]>();
  for (const socket of sockets) {
    const key = keyOf(socket);
    if (!groups.get(key)?.push(socket)) groups.set(key, [socket]);
  }
  return [...groups].sort(([, a], [, b]) => b.length - a.length);
}

/** Names the peer that has most of these connections, with its port if they all go to one. */
export function peersOf(sockets: readonly WatchedSocket[]): string {
  const hosts = groupsOf(sockets, ({ remote }) => hostOf(remote));
  const [host = '', its = []] = hosts[0] ?? [];
  const [place, ...otherPlaces] = new Set(its.map(({ remote }) => placeOf(remote)));
  const first = otherPlaces.length === 0 ? `${place}` : host;
  return hosts.length > 1 ? `${first} and ${amount(hosts.length - 1, 'other peer')}` : first;
}

/** Whether data has waited to be sent or acknowledged throughout the watch. A reset leaves the count standing. */
export const isSending = ({ first, now }: WatchedSocket): boolean =>
  !!first.sendQueueBytes && !!now.sendQueueBytes && !!now.tcpInfo && now.tcpInfo.state !== 'closed';

export const wasAcknowledged = ({ first, now }: WatchedSocket): boolean =>
  now.tcpInfo?.bytesAcked !== first.tcpInfo?.bytesAcked;
