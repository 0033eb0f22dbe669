/** Findings of packets that do not reach a peer. */
import type { Figures } from '../read-socket.js';
import {
  amount,
  duration,
  fdsOf,
  groupsOf,
  hostOf,
  isSending,
  peersOf,
  type Rule,
  total,
  type Verdict,
  wasAcknowledged,
  type WatchedSocket,
} from './finding.js';

/** A healthy path on the internet loses one or two segments in a hundred, and a connection's start or tail may cost a few. */
const MUCH = 0.03;
const FEWEST_LOSSES = 10;
/** So many segments in the watch say more of the path as it is now than the connections' past does. */
const FAIR_SAMPLE = 300;
/** The past of a connection that has been idle for longer says nothing. */
const RECENT_MS = 60_000;
const MOST_PEERS_NAMED = 3;

const retransmitsOf = ({ tcpInfo }: Figures): number => tcpInfo?.totalRetransmits ?? 0;
const lossesOf = ({ lostSegments }: Figures): number => lostSegments;
const segmentsOf = ({ tcpInfo }: Figures): number => tcpInfo?.segmentsSent ?? 0;

const hasSentWithin = ({ first }: WatchedSocket, ms: number): boolean =>
  (first.tcpInfo?.sinceLastSendMs ?? Infinity) < ms;

/** A long and clean past hides a loss that has just begun, so such a connection is worth a second look. */
export const mayBeLosing = (socket: WatchedSocket): boolean =>
  lossesOf(socket.now) > 0 && hasSentWithin(socket, 1000);

/** A peer that has closed its window has answered. */
const isUnanswered = (socket: WatchedSocket): boolean =>
  socket.now.tcpInfo?.state === 'syn-sent'
    ? socket.first.tcpInfo?.state === 'syn-sent'
    : isSending(socket) && !wasAcknowledged(socket) && socket.now.tcpInfo?.sendWindow !== 0;

function unanswered(sockets: readonly WatchedSocket[], watchedMs: number): Verdict {
  const connecting = sockets.filter(({ now }) => now.tcpInfo?.state === 'syn-sent').length;
  const message =
    `Nothing has been acknowledged for at least ${duration(watchedMs)} on ${amount(sockets.length, 'connection')} to ${peersOf(sockets)}` +
    `${connecting > 0 ? ` (${connecting} still connecting)` : ''}, after ${amount(
      total(sockets, ({ now }) => retransmitsOf(now)),
      'retransmission',
    )}; ` +
    'check that the peer is up and accepting and that no firewall drops its packets, and set userTimeoutMs (TCP_USER_TIMEOUT) to give up sooner.';
  return { code: 'retransmitting', message, fds: fdsOf(sockets), isStall: true };
}

/** `undefined` unless these connections retransmit much. */
function lossy(sockets: readonly WatchedSocket[], watchedMs: number): Verdict | undefined {
  const ever = (figure: typeof segmentsOf): number => total(sockets, ({ now }) => figure(now));
  const lately = (figure: typeof segmentsOf): number =>
    ever(figure) - total(sockets, ({ first }) => figure(first));
  const isMuch = (count: typeof ever): boolean =>
    count(lossesOf) >= Math.max(FEWEST_LOSSES, count(segmentsOf) * MUCH);
  const count = isMuch(lately) || lately(segmentsOf) >= FAIR_SAMPLE ? lately : ever;
  if (!isMuch(count)) return undefined;
  const losing = sockets.filter(({ now }) => lossesOf(now) > 0);
  const [again, all] = [count(retransmitsOf), count(segmentsOf)];
  const message =
    `Connections to ${peersOf(losing)} have retransmitted ${again} of ${all} segments (${Math.round((100 * again) / all)}%)` +
    `${count === lately ? ` in the last ${duration(watchedMs)}` : ''}; look for packet loss or an overloaded link on the way there, as with mtr.`;
  return { code: 'retransmitting', message, fds: fdsOf(losing) };
}

export const retransmitting: Rule = ({ sockets, watchedMs }) => {
  const byPeer = (some: readonly WatchedSocket[]): WatchedSocket[][] =>
    groupsOf(some, ({ remote }) => hostOf(remote)).map(([, group]) => group);
  // When the fault is at this end, every peer has it, and thousands of findings would say no more than one.
  const bounded = (groups: WatchedSocket[][]): WatchedSocket[][] =>
    groups.length > MOST_PEERS_NAMED ? [groups.flat()] : groups;
  const active = sockets.filter(
    (socket) => socket.remote && !isUnanswered(socket) && hasSentWithin(socket, RECENT_MS),
  );
  return [
    ...bounded(byPeer(sockets.filter(isUnanswered))).map((group) => unanswered(group, watchedMs)),
    ...bounded(byPeer(active).filter((group) => lossy(group, watchedMs))).flatMap(
      (group) => lossy(group, watchedMs) ?? [],
    ),
  ];
};
