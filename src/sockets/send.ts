import type { Route } from '../../native/kernel.js';
import type { SocketView } from '../../native/socket-view.js';
import { kernel } from '../../native/system.js';
import { hasCode } from '../../platforms/socket.js';
import type { Waits } from './waits.js';

/**
 * For after a send that lacked room. A Unix datagram waits for room at its receiver, and if it names that receiver
 * the sending socket counts as writable all along.
 */
export function awaitRoom(socket: SocketView, waits: Waits, route: Route | undefined): void {
  if (socket.family === 'unix' && route?.to !== undefined) waits.backOff();
}

/** One try at a send, as an attempt of `waits`. */
export function sendOrWait(
  socket: SocketView,
  waits: Waits,
  bytes: Uint8Array,
  route: Route | undefined,
): number | undefined {
  try {
    const sent = kernel().send(socket.fd, bytes, route);
    if (sent === undefined) awaitRoom(socket, waits, route);
    return sent;
  } catch (error) {
    // The BSDs say this of a full queue, and have no event for when it has room again.
    if (socket.type !== 'datagram' || !hasCode(error, 'ENOBUFS')) throw error;
    waits.backOff();
    return undefined;
  }
}
