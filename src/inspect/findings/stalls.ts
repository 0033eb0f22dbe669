/** Findings of connections that one side has stopped attending to. Any progress during the watch clears a connection. */
import type { Figures } from '../read-socket.js';
import {
  amount,
  duration,
  fdsOf,
  isSending,
  peersOf,
  type Rule,
  total,
  wasAcknowledged,
  type WatchedSocket,
} from './finding.js';

/** A pool notices that its idle connections have been closed only when it next needs them, so a few are normal. */
const MANY_CLOSED = 10;

const connections = (sockets: readonly WatchedSocket[]): string =>
  `${amount(sockets.length, 'connection')} with ${peersOf(sockets)}`;

export const peerNotReading: Rule = ({ sockets, watchedMs }) => {
  const held = sockets.filter(
    (socket) => isSending(socket) && !wasAcknowledged(socket) && socket.now.tcpInfo?.sendWindow === 0,
  );
  if (held.length === 0) return [];
  const message =
    `The peer has taken nothing for at least ${duration(watchedMs)} on ${connections(held)}, where ${total(held, ({ now }) => now.sendQueueBytes)} bytes wait behind a zero window; ` +
    'find out why the peer does not read, or end such connections with a write timeout or userTimeoutMs (TCP_USER_TIMEOUT).';
  return [{ code: 'peer-not-reading', message, fds: fdsOf(held), isStall: true }];
};

/** Linux tells the window that it offers only from 6.2 on. */
function isReceiveQueueFull({ tcpInfo, memoryInfo, receiveQueueBytes }: Figures): boolean {
  if (!tcpInfo || !receiveQueueBytes) return false;
  return (
    tcpInfo.receiveWindow === 0 ||
    (memoryInfo?.receiveQueued ?? 0) >= (memoryInfo?.receiveBufferSize ?? Infinity) / 2
  );
}

const bytesReadOf = ({ tcpInfo, receiveQueueBytes = 0 }: Figures): number =>
  (tcpInfo?.bytesReceived ?? 0) - receiveQueueBytes;

const wasRead = ({ first, now }: WatchedSocket): boolean => bytesReadOf(now) !== bytesReadOf(first);

export const notReading: Rule = ({ sockets, watchedMs }) => {
  const full = sockets.filter((socket) => isReceiveQueueFull(socket.first) && !wasRead(socket));
  // A proxy rightly stops reading one connection for as long as another takes to send what it has, which may be minutes.
  const backedUp = sockets.filter((socket) => isSending(socket) && socket.now.tcpInfo?.bytesNotSent);
  if (full.length <= backedUp.filter(wasAcknowledged).length) return [];
  const cure =
    backedUp.length > 0
      ? 'if it passes their data on, look first at the connections whose send-q is not empty, and otherwise for a blocked thread or a paused stream'
      : 'look for a blocked thread or event loop, or a stream that was paused and never resumed';
  const message = `The program has read nothing for at least ${duration(watchedMs)} from ${connections(full)}, where ${total(full, ({ now }) => now.receiveQueueBytes)} bytes fill the receive queue; ${cure}.`;
  return [{ code: 'not-reading', message, fds: fdsOf(full), isStall: true }];
};

/** A leaked connection leaves CLOSE_WAIT when its peer resets it, and still takes a descriptor. One that never connected is no leak. */
const isClosedByPeer = ({ tcpInfo }: Figures): boolean =>
  tcpInfo?.state === 'close-wait' || (tcpInfo?.state === 'closed' && !!tcpInfo.bytesReceived);

/** A client may close its half and wait for the answer, so a connection that the program still reads or writes is in use. */
const isAbandoned = (socket: WatchedSocket): boolean =>
  isClosedByPeer(socket.first) && !wasRead(socket) && !wasAcknowledged(socket) && !isSending(socket);

export const closeWait: Rule = ({ sockets, watchedMs }) => {
  const leaked = sockets.filter(isAbandoned);
  if (leaked.length < MANY_CLOSED) return [];
  const message =
    `The program still holds ${connections(leaked)} that the peer closed at least ${duration(watchedMs)} ago; ` +
    "close each socket when its input ends or fails, which in Node means reading it to its 'end' and then calling end() or destroy().";
  return [{ code: 'close-wait', message, fds: fdsOf(leaked), isStall: true }];
};
