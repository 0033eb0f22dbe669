import type { Socket as DatagramSocket } from 'node:dgram';
import { withContext } from '../../../native/errors/context.js';
import type { Outbox, Route } from '../../../native/kernel.js';
import type { SocketRef } from '../../../native/socket-ref.js';
import { kernel } from '../../../native/system.js';
import { checkBoolean, checkBytes, checkKeys, invalidType } from '../../../platforms/base/arguments.js';
import { type AnyAddress, hasCode } from '../../../platforms/base/socket.js';
import { supports } from '../../capabilities/supports.js';
import { cancellable, type Cancellation, type WaitOptions } from '../../sockets/cancellation.js';
import { checkUnmoved } from '../../sockets/held-bytes.js';
import type { OwnedSocket } from '../../sockets/owned-socket.js';
import { ROUTE_KEYS, type RouteOptions } from '../../sockets/route.js';
import { awaitRoom, sendOrWait } from '../../sockets/send.js';
import { countCalls, type Waits } from '../../sockets/waits.js';
import { sendingCarrier } from './datagram-socket.js';
import { routeFinder } from './routes.js';

/** A datagram with its addresses and marks. */
export interface OutgoingDatagram extends RouteOptions {
  readonly data: Uint8Array;
}

/** The options of `sendBatch`. */
export interface SendBatchOptions extends WaitOptions {
  /**
   * Whether a run of equal-sized datagrams may go through Linux's network stack as one. The default is `true`. A bundle
   * is steered, filtered and captured on this machine as a whole, by its first datagram.
   */
  readonly bundle?: boolean | undefined;
  /**
   * With this, a datagram that is invalid or refused is skipped, and the rest are sent. It is called for each of those,
   * in their order, just before the batch settles.
   */
  readonly onError?: ((error: Error & { readonly code?: string }, index: number) => void) | undefined;
}

/** An outbox, with the length that each payload had when it was packed. */
interface Packed extends Outbox {
  readonly lengths: readonly number[];
  /** It is there if failures are to be skipped. */
  readonly skipping: Skipping | undefined;
}

interface Skipping {
  /** For each payload, its index among the caller's datagrams. */
  readonly indexes: number[];
  readonly failures: { readonly error: Error; readonly index: number }[];
}

const KEYS = ['data', ...ROUTE_KEYS];
const OPTION_KEYS = ['bundle', 'onError'];
/** A longer batch goes on in the next turn of the event loop. */
const DATAGRAMS_PER_TURN = 1024;
export const DATAGRAMS_PER_CALL = 16;

function checkDatagram(item: unknown, index: number): OutgoingDatagram {
  if (typeof item !== 'object' || item === null || !('data' in item))
    throw invalidType(`datagrams[${index}]`, 'bytes or { data, to, from }', item);
  // A misspelt `to` would send it to the connected peer.
  for (const key in item)
    if (key !== 'data' && key !== 'to' && !KEYS.includes(key)) checkKeys(item, `datagrams[${index}]`, KEYS);
  return item as OutgoingDatagram;
}

/** Checks every datagram, so that a bad one is found before any is sent. */
function pack(
  socket: SocketRef,
  datagrams: unknown,
  mayBundle: boolean,
  skipping: Skipping | undefined,
): Packed {
  if (!Array.isArray(datagrams)) throw invalidType('datagrams', 'an array', datagrams);
  const findRoute = routeFinder(socket);
  const payloads: Uint8Array[] = [];
  const routes: (Route | undefined)[] = [];
  for (let index = 0; index < datagrams.length; index++) {
    try {
      const item: unknown = datagrams[index];
      const datagram = ArrayBuffer.isView(item) ? undefined : checkDatagram(item, index);
      const data = datagram ? datagram.data : item;
      const payload = data instanceof Uint8Array ? data : checkBytes(data, `datagrams[${index}].data`);
      routes.push(datagram && findRoute(datagram));
      payloads.push(payload);
      skipping?.indexes.push(index);
    } catch (error) {
      if (!skipping) throw error;
      skipping.failures.push({ error: error as Error, index });
    }
  }
  return { payloads, routes, lengths: payloads.map(({ length }) => length), mayBundle, skipping, sent: 0 };
}

/** Returns false if there was no room. */
function sendSome(socket: SocketRef, waits: Waits, outbox: Outbox): boolean {
  const { sendMany } = kernel();
  const { payloads, routes, sent } = outbox;
  if (sendMany && supports('batches')) {
    if (sendMany(socket, outbox)) return true;
    awaitRoom(socket, waits, routes[outbox.sent]);
    return false;
  }
  if (sendOrWait(socket, waits, payloads[sent] as Uint8Array, routes[sent]) === undefined) return false;
  outbox.sent++;
  return true;
}

/** The error of the datagram that is next. */
const describe = (error: unknown, outbox: Outbox | undefined): Error =>
  withContext(error, { address: outbox?.routes[outbox.sent]?.to }) as Error;

function sendOrSkip(socket: SocketRef, waits: Waits, outbox: Packed): boolean {
  try {
    return sendSome(socket, waits, outbox);
  } catch (error) {
    const { skipping } = outbox;
    // These are about the socket, which will send nothing more.
    if (!skipping || hasCode(error, 'EBADF', 'ENOTSOCK', 'EPIPE')) throw error;
    skipping.failures.push({
      error: describe(error, outbox),
      index: skipping.indexes[outbox.sent] as number,
    });
    outbox.sent++;
    return true;
  }
}

function attempt(socket: SocketRef, waits: Waits, outbox: Packed): true | undefined {
  const { payloads, lengths, sent: first } = outbox;
  const end = Math.min(payloads.length, first + DATAGRAMS_PER_TURN);
  // The last call of a turn may go past `end`, though never by as much again.
  for (let index = first; index < Math.min(payloads.length, end + DATAGRAMS_PER_TURN); index++)
    checkUnmoved(payloads[index] as Uint8Array, lengths[index] as number);
  while (outbox.sent < end && sendOrSkip(socket, waits, outbox));
  countCalls((outbox.sent - first) / DATAGRAMS_PER_CALL);
  return outbox.sent === outbox.payloads.length || undefined;
}

/**
 * Sends datagrams in order, waiting for room, and resolves once the kernel has them all; leave their bytes alone
 * until then. Bare bytes go to the connected peer. Without `onError` it rejects at the first refusal, and the
 * error's `sent` counts the datagrams before it.
 */
export async function sendBatch(
  socket: OwnedSocket<AnyAddress> | DatagramSocket,
  datagrams: readonly (Uint8Array | OutgoingDatagram)[],
  options?: SendBatchOptions,
): Promise<void> {
  let outbox: Packed | undefined;
  const work = (cancellation: Cancellation): Promise<true> => {
    const mayBundle = options?.bundle === undefined || checkBoolean(options.bundle, 'bundle');
    const onError: unknown = options?.onError;
    if (onError !== undefined && typeof onError !== 'function')
      throw invalidType('onError', 'a function', onError);
    const skipping = onError ? { indexes: [], failures: [] } : undefined;
    const carrier = sendingCarrier(socket);
    const packed = (outbox = pack(carrier.borrow('send'), datagrams, mayBundle, skipping));
    return carrier.send('send', (ref, waits) => attempt(ref, waits, packed), cancellation);
  };
  try {
    await cancellable(options, 'send', work, OPTION_KEYS);
  } catch (error) {
    const sent = outbox?.skipping?.indexes[outbox.sent] ?? outbox?.sent ?? 0;
    throw Object.assign(describe(error, outbox), { sent });
  } finally {
    // The caller's code runs only now, since it may close the socket or send on it.
    const failures = outbox?.skipping?.failures.sort((one, other) => one.index - other.index);
    failures?.forEach(({ error, index }) => options?.onError?.(error, index));
  }
}
