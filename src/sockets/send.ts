import type { Route } from '../../native/kernel.js';
import type { SocketView } from '../../native/socket-view.js';
import { kernel } from '../../native/system.js';
import { invalidValue } from '../../platforms/arguments.js';
import { hasCode, type SocketShape } from '../../platforms/socket.js';
import { type Address, parseSourceAddress } from './address.js';
import type { WaitOptions } from './cancellation.js';
import { ipFamilyOf, literalAddress, toAddressInfo } from './resolve.js';
import type { Waits } from './waits.js';

/** Where one datagram goes, and where it comes from. */
export interface SendOptions extends WaitOptions {
  /** The destination, as an IP address or a path. The default is the connected peer. */
  readonly to?: Address | undefined;
  /** The local IP address to send from, on a socket bound to the wildcard. */
  readonly from?: Address | undefined;
}

export function parseRoute(
  { to, from }: Pick<SendOptions, 'to' | 'from'>,
  shape: SocketShape,
): Route | undefined {
  if (to === undefined && from === undefined) return undefined;
  if (shape.type === 'stream')
    throw invalidValue("'to' and 'from' are for datagrams; a stream goes to its peer");
  return {
    to: to === undefined ? undefined : literalAddress(to, shape, 'remote'),
    from:
      from === undefined ? undefined : toAddressInfo(parseSourceAddress(from), ipFamilyOf(shape), 'local'),
  };
}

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
