/** Takes a connection's first bytes away from its `net.Socket`, so that whoever gets the socket next never knows of them. */
import { type AddressInfo, Socket } from 'node:net';
import type { SocketAddress } from '../../platforms/base/socket.js';
import type { Handle } from '../readiness/uv-handles.js';
import { errors } from '../system.js';
import { rawHandleOf } from './handles.js';
import { lastingPatch } from './patches.js';
import { defineProbe } from './probe.js';

/** What a connection's first bytes have said, as a PROXY protocol header does. */
export interface Preamble {
  /** The peer that the connection is to show in place of its own. */
  readonly source: SocketAddress | undefined;
}

const PREAMBLE_BYTES = Symbol('preambleBytes');
const PEER = Symbol('peer');
// These are shared with other copies of the package.
const PREAMBLE = Symbol.for('sockwright.proxyHeader.1');
const DIVERSION = Symbol.for('sockwright.diversion');
const IS_PRIVATE = Symbol.for('sockwright.isPrivate');

interface Marks {
  [PREAMBLE]?: Preamble;
  [PREAMBLE_BYTES]?: number;
  [PEER]?: AddressInfo | undefined;
  [DIVERSION]?: ((chunk: Buffer | null) => void) | undefined;
  [IS_PRIVATE]?: true;
}

const patchPush = lastingPatch<Socket & Marks>('push', (socket, push, args) => {
  const divert = socket[DIVERSION];
  return divert ? (divert(args[0] as Buffer | null), true) : push.apply(socket, args);
});

/**
 * Gives what Node reads to `listener`, and `null` at the end, until it is called with `undefined`. A `'data'` or
 * `'readable'` listener would leave the stream in another mode than a new socket's.
 */
export function divertReads(socket: Socket & Marks, listener: Marks[typeof DIVERSION]): void {
  socket[DIVERSION] = listener;
  if (listener) patchPush(socket);
}

// One getter serves all handles, so that these keep one shape.
const BYTES_READ: PropertyDescriptor & ThisType<Marks> = {
  configurable: true,
  get(): number {
    const total = Reflect.get(Object.getPrototypeOf(this) as object, 'bytesRead', this) as number;
    return total - (this[PREAMBLE_BYTES] ?? 0);
  },
};

const patchPeerName = lastingPatch<Marks>('getpeername', (handle, _, [out]) => {
  Object.assign(out as object, handle[PEER]);
  return 0;
});

/** Leaves `count` bytes out of `bytesRead`, by which a drain tells whether a client has spoken. */
export function discountBytesRead(socket: Socket, count: number): void {
  if (count <= 0) return;
  const handle = rawHandleOf(socket) as Marks;
  handle[PREAMBLE_BYTES] = count;
  Object.defineProperty(handle, 'bytesRead', BYTES_READ);
}

/** Changes `remoteAddress` and its kin. It is done on the handle, because a TLS socket asks that and not the socket below. */
function replacePeer(socket: Socket, peer: AddressInfo | undefined): void {
  const handle = rawHandleOf(socket) as Marks;
  handle[PEER] = peer;
  patchPeerName(handle);
  (socket as { _peername?: object })._peername = { ...peer };
}

export const peerNameProbe = defineProbe(
  'peerName',
  'acceptProxy and --accept-proxy are refused, since a socket would show the address of the proxy.',
  () => {
    const peer = { address: '192.0.2.1', family: 'IPv4', port: 1 };
    const socket = Object.assign(new Socket(), { _handle: { getpeername: () => 0 } });
    const before = socket.remoteAddress;
    replacePeer(socket, peer);
    // A TLS socket is a second socket over the same handle.
    const above = Object.assign(new Socket(), { _handle: socket._handle });
    return before === undefined && [socket, above].every((each) => each.remoteAddress === peer.address);
  },
);

export function checkPeerCanBeReplaced(): void {
  if (!peerNameProbe.passes())
    throw errors().refusal(
      'ENOTSUP',
      'accept',
      "this version of Node has no known way to show a proxied client's address",
    );
}

export function keepPreamble(socket: Socket, preamble: Preamble): void {
  (socket as Marks)[PREAMBLE] = preamble;
}

/** Also believes what it says of the peer. */
export function applyPreamble(socket: Socket, preamble: Preamble): void {
  keepPreamble(socket, preamble);
  const { source } = preamble;
  if (source !== undefined) replacePeer(socket, typeof source === 'string' ? undefined : source);
}

export const preambleOf = (socket: Socket): Preamble | undefined => (socket as Marks)[PREAMBLE];

/** For a connection that this process has made to one of its own servers, and that therefore has no preamble. */
export function markPrivate(handle: Handle): void {
  (handle as Marks)[IS_PRIVATE] = true;
}

export const isPrivate = (socket: Socket): boolean =>
  (rawHandleOf(socket) as Marks | undefined)?.[IS_PRIVATE] === true;
