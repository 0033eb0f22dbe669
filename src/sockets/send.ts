import { isMulticast } from '../../native/common/unicast.js';
import { withContext } from '../../native/errors/context.js';
import type { Route } from '../../native/kernel.js';
import type { SocketRef } from '../../native/socket-ref.js';
import { kernel } from '../../native/system.js';
import { hasCode } from '../../platforms/base/socket.js';
import type { Marks } from '../../platforms/codecs/control.js';
import { parseSettings } from '../options/settings.js';
import { cancellable, type Cancellation, type WaitOptions } from './cancellation.js';
import { type HeldBytes, holdBytes } from './held-bytes.js';
import type { OwnedFd } from './owned-fd.js';
import { parseRoute, ROUTE_KEYS, type RouteOptions } from './route.js';
import type { Waits } from './waits.js';

/** The options of one send. Those that are not about waiting are for a datagram. */
export interface SendOptions extends RouteOptions, WaitOptions {}

/** Where a datagram cannot carry its own marks, the socket has them for the moment of its send. */
function whileMarked<T>(socket: SocketRef, { tos, ttl, destinationIp }: Marks, send: () => T): T {
  const settings = parseSettings(
    { tos, [isMulticast(destinationIp) ? 'multicastTtl' : 'ttl']: ttl },
    'direct',
  );
  const before = settings.map(({ option }) => option.get(socket));
  try {
    for (const { option, value } of settings) option.set(socket, value);
    return send();
  } finally {
    settings.forEach(({ option }, index) => option.set(socket, before[index]));
  }
}

function sendNow(socket: SocketRef, bytes: Uint8Array, route: Route | undefined): number | undefined {
  if (!route?.marks || kernel().marksDatagrams) return kernel().send(socket.fd, bytes, route);
  const { tos, destinationIp } = route.marks;
  const tosMessage =
    tos === undefined || destinationIp.includes(':') ? undefined : kernel().ipv4TosMessage?.(tos);
  const control = [...(route.control ?? []), ...(tosMessage ? [tosMessage] : [])];
  return whileMarked(socket, tosMessage ? { ...route.marks, tos: undefined } : route.marks, () =>
    kernel().send(socket.fd, bytes, { ...route, marks: undefined, control }),
  );
}

/**
 * For after a send that lacked room. A Unix datagram waits for room at its receiver, and if it names that receiver
 * the sending socket counts as writable all along.
 */
export function awaitRoom(socket: SocketRef, waits: Waits, route: Route | undefined): void {
  if (socket.family === 'unix' && route?.to !== undefined) waits.backOff();
}

/** Makes one call that sends, and has `waits` back off if a datagram found no buffer. */
export function orBackOff(
  socket: SocketRef,
  waits: Waits,
  send: () => number | undefined,
): number | undefined {
  try {
    return send();
  } catch (error) {
    // The BSDs say this of a full queue, and have no event for when it has room again.
    if (socket.type !== 'datagram' || !hasCode(error, 'ENOBUFS')) throw error;
    waits.backOff();
    return undefined;
  }
}

/** One try at a send, as an attempt of `waits`. */
export function sendOrWait(
  socket: SocketRef,
  waits: Waits,
  bytes: Uint8Array,
  route: Route | undefined,
): number | undefined {
  const sent = orBackOff(socket, waits, () => sendNow(socket, bytes, route));
  if (sent === undefined) awaitRoom(socket, waits, route);
  return sent;
}

/** Waits for room, and makes one send. */
export async function sendByRoute(
  owned: OwnedFd,
  data: HeldBytes,
  route: Route | undefined,
  cancellation: Cancellation,
): Promise<number> {
  try {
    return await owned.send(
      'send',
      (socket, waits) => sendOrWait(socket, waits, data(), route),
      cancellation,
    );
  } catch (error) {
    throw route ? withContext(error, { address: route.to }) : error;
  }
}

export function sendOn(owned: OwnedFd, bytes: Uint8Array, options: SendOptions | undefined): Promise<number> {
  const work = (cancellation: Cancellation): Promise<number> =>
    sendByRoute(
      owned,
      holdBytes(bytes, 'bytes'),
      options && parseRoute(options, owned.borrow('send')),
      cancellation,
    );
  return cancellable(options, 'send', work, ROUTE_KEYS);
}
