/** Takes a `net.Socket` or another `Duplex` away from its user, and from Node's own reading, while leaving it a valid target. */
import { Socket, type SocketConstructorOpts } from 'node:net';
import type { Duplex } from 'node:stream';
import { invalidValue } from '../../platforms/base/arguments.js';
import { type Handle, tcpHandleConstructor } from '../readiness/uv-handles.js';
import { RUNTIME } from '../runtime.js';
import { findSymbol, type HandleOwner, rawHandleOf } from './handles.js';
import { lastingPatch } from './patches.js';
import { defineProbe } from './probe.js';

/** Hears what is done to a socket that it has taken over. */
export interface Tenant {
  /** Called before the descriptor closes, with the error if there is one. */
  onClosing(error?: Error): void;
  onRefChange(keepsAlive: boolean): void;
}

const IS_STOPPED = Symbol('isStopped');

interface StreamHandle extends Handle {
  [IS_STOPPED]?: boolean;
  reading?: boolean;
  readStart(): number;
  readStop(): number;
  setNoDelay?: unknown;
}

interface Decoder {
  readonly lastChar: Buffer;
  readonly lastNeed: number;
  readonly lastTotal: number;
}

// A drain in the preload's copy of this package must know the relay of a bundled program's copy.
const TENANT = Symbol.for('sockwright.tenant');

interface Internals extends HandleOwner {
  _readableState: {
    autoDestroy: boolean;
    ended: boolean;
    reading: boolean;
    decoder: Decoder | null;
    encoding: BufferEncoding | null;
  };
  _writableState: { autoDestroy: boolean };
  _secureEstablished?: boolean;
  [TENANT]?: Tenant | undefined;
}

const internalsOf = (socket: Duplex): Internals => socket as unknown as Internals;

// 'close' would come too late: by then the descriptor's number may be another socket's.
const patchDestroy = lastingPatch<Internals>('_destroy', (socket, destroy, args) => {
  socket[TENANT]?.onClosing((args[0] as Error | null) ?? undefined);
  return destroy.apply(socket, args);
});

const SOCKET_PATCHES = [
  patchDestroy,
  ...['ref', 'unref'].map((name) =>
    lastingPatch<Internals>(name, (socket, inner) => {
      socket[TENANT]?.onRefChange(name === 'ref');
      return inner.call(socket);
    }),
  ),
];

export const streamStateProbe = defineProbe(
  'streamState',
  'relay refuses a net.Socket or any other stream, which Node might close or read behind its back. It still takes an OwnedSocket.',
  () => {
    const onread = { buffer: Buffer.alloc(1), callback: () => true };
    const socket = new Socket({ onread } as SocketConstructorOpts).setEncoding('utf8');
    const { _readableState: state, _writableState } = internalsOf(socket);
    const flags = [state.autoDestroy, state.ended, state.reading, _writableState.autoDestroy];
    return (
      RUNTIME !== 'node' ||
      (flags.every((flag) => typeof flag === 'boolean') &&
        state.decoder?.lastNeed === 0 &&
        findSymbol(socket, 'kBufferCb') !== undefined)
    );
  },
);

/** It stays after the tenancy, when an error has no one left to go to. */
function onError(this: Duplex, error: Error): void {
  internalsOf(this)[TENANT]?.onClosing(error);
}

export const isTakenOver = (socket: Duplex): boolean => internalsOf(socket)[TENANT] !== undefined;

/** From here on the socket neither ends nor closes by itself, and its user's readers get nothing. */
export function takeOver(socket: Duplex, tenant: Tenant): void {
  const internals = internalsOf(socket);
  // A socket that has had a tenant before has the patches still.
  if (!(TENANT in internals))
    for (const patch of socket instanceof Socket ? SOCKET_PATCHES : [patchDestroy]) patch(internals);
  internals[TENANT] = tenant;
  internals._readableState.autoDestroy = internals._writableState.autoDestroy = false;
  socket.allowHalfOpen = true;
  socket.on('error', onError).unpipe().removeAllListeners('data').pause();
  if (socket.listenerCount('readable') > 0) socket.removeAllListeners('readable');
  // Deno's pause stops the handle, and no later `read` would start it again.
  if (RUNTIME === 'deno' && socket instanceof Socket) socket._read(0);
}

export function endTenancy(socket: Duplex): void {
  internalsOf(socket)[TENANT] = undefined;
}

/** Whether `setEncoding` has changed bytes that are still buffered in a way that cannot be undone. */
const isLossy = (text: string, encoding: BufferEncoding): boolean =>
  encoding === 'ascii' || (encoding === 'utf8' && text.includes('\ufffd'));

function readBytes(socket: Duplex): Buffer[] {
  const chunks: Buffer[] = [];
  const { readableEncoding: encoding } = socket;
  // Only what is there now, since a stream may answer each read with more.
  for (let left = socket.readableLength; left > 0;) {
    const chunk = socket.read() as Buffer | string | null;
    if (chunk === null) break;
    left -= chunk.length;
    if (typeof chunk !== 'string') chunks.push(chunk);
    else if (encoding && !isLossy(chunk, encoding)) chunks.push(Buffer.from(chunk, encoding));
    else throw invalidValue(`setEncoding('${encoding}') has altered bytes that the socket had already read`);
  }
  return chunks;
}

/** The bytes that Node has read or the user has unshifted. Later reads give bytes, whatever encoding was set. */
export function takeBuffered(socket: Duplex): Buffer | undefined {
  const state = internalsOf(socket)._readableState;
  const chunks = readBytes(socket);
  if (state.decoder) {
    const { lastChar, lastNeed, lastTotal } = state.decoder;
    if (lastNeed > 0) chunks.push(lastChar.subarray(0, lastTotal - lastNeed));
    state.decoder = state.encoding = null;
  }
  return chunks.length > 0 ? Buffer.concat(chunks) : undefined;
}

/** A socket made with `onread` passes what it reads to that callback. This sends it through the stream instead. */
export function readThroughStream(socket: Socket): void {
  const callback = findSymbol(socket, 'kBufferCb');
  const fields = socket as unknown as Record<symbol, unknown>;
  if (!callback || !fields[callback]) return;
  fields[callback] = (length: number, buffer: Uint8Array): boolean =>
    socket.push(Buffer.from(buffer.subarray(0, length)));
}

const patchReadStart = lastingPatch<StreamHandle>('readStart', (handle, readStart) =>
  handle[IS_STOPPED] ? 0 : readStart.call(handle),
);

export const readStopProbe = defineProbe(
  'readStop',
  'relay copies a net.Socket through its stream, which costs more CPU, and detach leaves what Node has read there.',
  () => {
    let starts = 0;
    const socket = Object.assign(new Socket(), {
      _handle: { readStart: () => (starts++, 0) } as StreamHandle,
    });
    socket.read(0);
    const { readStop } = tcpHandleConstructor()?.prototype as StreamHandle;
    return RUNTIME === 'node' && starts === 1 && socket._handle.reading === true && readStop !== undefined;
  },
);

/** Node does not read the descriptor again until `allowReading`. */
export function stopReading(socket: Socket): void {
  const handle = internalsOf(socket)._handle as StreamHandle;
  handle.readStop();
  if (handle[IS_STOPPED] === undefined) patchReadStart(handle);
  handle[IS_STOPPED] = true;
}

/** Node starts to read again when the stream is next read. */
export function allowReading(socket: Duplex): void {
  const { _handle, _readableState } = internalsOf(socket);
  const handle = _handle as StreamHandle | null;
  if (!handle?.[IS_STOPPED]) return;
  handle[IS_STOPPED] = handle.reading = _readableState.reading = false;
}

/** Undoes `takeOver`. The socket stays paused and may stay half open, so that it can be passed on as it is. */
export function handBack(socket: Duplex): void {
  const { _readableState, _writableState } = internalsOf(socket);
  endTenancy(socket);
  allowReading(socket);
  socket.off('error', onError);
  _readableState.autoDestroy = _writableState.autoDestroy = true;
}

/** Whether Node has read the stream's end, even if it has not emitted `'end'` yet. */
export const hasReadToEnd = (socket: Duplex): boolean => internalsOf(socket)._readableState.ended;
export const hasHandle = (socket: Socket): boolean => Boolean(internalsOf(socket)._handle);
export const keepsAlive = (socket: Socket): boolean => rawHandleOf(socket)?.hasRef() ?? true;
export const isTcp = (socket: Socket): boolean =>
  (rawHandleOf(socket) as StreamHandle | undefined)?.setNoDelay !== undefined;
export const isHandshaking = (socket: Socket): boolean => internalsOf(socket)._secureEstablished === false;
