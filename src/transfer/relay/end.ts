/** What a relay needs of each of its two sockets. No call blocks, and each may throw the socket's error. */
import type { SocketRef } from '../../../native/socket-ref.js';
import { errors, platform } from '../../../native/system.js';

export interface End {
  /** The descriptor, while it may be read and written directly; otherwise -1. */
  readonly directFd: number;
  /** The bytes that have been written and that Node still has to pass to the kernel. */
  readonly queuedBytes: number;
  /** Whether it is a drain that is closing it, for which neither side is to blame. */
  readonly isCutByDrain: boolean;
  /** For questions to the kernel. It may throw once the socket is closed. */
  borrow(): SocketRef | undefined;
  /** Takes the socket over, and returns the bytes that had been read from it already. */
  start(): Uint8Array | undefined;
  /** `null` at the stream's end, and `undefined` if nothing is there yet. The bytes may be in the shared buffer. */
  read(): Uint8Array | null | undefined;
  /** Returns the count taken. */
  write(bytes: Uint8Array): number;
  /** Ends the writing. Returns false if it has to be called again once the end is writable. */
  finish(): boolean;
  /** Throws if the connection has failed while nothing was reading it. */
  checkFailure(): void;
  want(readable: boolean, writable: boolean): void;
  /** Stops watching an end that has failed. What it had received can still be read. */
  ignore(): void;
  /** Keeps anything more from leaving the kernel, and returns what has left it already. It may be called again. */
  suspend(): Uint8Array | undefined;
  resume(): void;
  /** Whether a suspended end has nothing under way. If not, the listener hears when that may have changed. */
  isAtRest(): boolean;
  /** Returns an end that is at rest to its user, open. */
  giveBack(): void;
  /** Never throws, and also works without `start`. */
  close(withReset: boolean): void;
}

export interface EndListener {
  onReady(end: End, readable: boolean, writable: boolean): void;
  onFailure(end: End, error: unknown): void;
  /** The socket's user has closed it. */
  onClosed(end: End): void;
}

/** All of a thread's relays read into this, so that an idle one holds no buffer. */
let readBuffer: Uint8Array | undefined;
export const sharedBuffer = (): Uint8Array => (readBuffer ??= new Uint8Array(64 * 1024));

/** Bytes that stay valid after the next read. */
export const keep = (bytes: Uint8Array): Uint8Array =>
  bytes.buffer === readBuffer?.buffer ? Buffer.from(bytes) : bytes;

export const resetError = (): Error => errors().refusal('ECONNRESET', 'relay', 'connection reset by peer');

export function throwPendingError(socket: SocketRef): void {
  const errno = socket.takePendingErrno();
  if (errno === 0) return;
  // Linux says EPIPE of a reset that follows the peer's half-close.
  throw errors().codeOf(errno) === 'EPIPE' ? resetError() : errors().fromErrno(errno, 'relay');
}

/** An option of a TCP end. It is `undefined` for any other end, and where the system or the runtime does not tell. */
export function tcpOptionOf(end: End, name: 'sendQueueBytes' | 'tcpInfo'): unknown {
  try {
    const socket = end.borrow();
    return socket?.kind === 'tcp' ? platform().binding(name)?.get(socket) : undefined;
  } catch {
    return undefined;
  }
}

/** The bytes that have been written to an end, and that its peer is not known to have. */
export const undeliveredBytesOf = (end: End): number =>
  end.queuedBytes + ((tcpOptionOf(end, 'sendQueueBytes') as number | undefined) ?? 0);

/** Makes the close that follows a reset, if `find` gives a TCP socket that can still be told so. */
export function resetOnClose(find: () => SocketRef | undefined): void {
  try {
    const socket = find();
    if (socket?.kind === 'tcp') platform().binding('lingerMs')?.set?.(socket, 0);
  } catch {
    // It is closed or reset already.
  }
}
