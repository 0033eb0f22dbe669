/** The socket calls, the same on every system. A member that a system lacks is absent. */
import type { AddressInfo } from 'node:net';
import type { BpfProgram } from '../platforms/codecs/bpf.js';
import type {
  Interfaces,
  SocketAddress,
  SocketFamily,
  SocketShape,
  SocketType,
} from '../platforms/socket.js';
import type { SocketFilters } from './linux/filters.js';
import type { ThreadEndHook } from './thread-end.js';
import type { TransferCalls } from './transfer-calls.js';

export type ShutdownDirection = 'read' | 'write' | 'both';

/** `busy` is a Unix listener with a full backlog: nothing has started, and no event tells when to try again. */
export type ConnectProgress = 'connected' | 'pending' | 'busy';

export interface Route {
  readonly to?: SocketAddress | undefined;
  readonly from?: AddressInfo | undefined;
}

/** What one `receive` got. */
export interface Received<Address extends SocketAddress = SocketAddress> {
  /** The number of bytes; 0 at a stream's end. */
  readonly length: number;
  /** A datagram's sender, if it has an address. */
  readonly from?: Address;
}

/** Level-triggered. An error or a hang-up counts as both, and a wake-up may be spurious. */
export type ReadinessListener = (readable: boolean, writable: boolean) => void;

/** A descriptor has at most one, which must be closed before the descriptor is. */
export interface Watch {
  /**
   * Wanting nothing costs nothing and holds no reference to the listener. `failure` asks to hear of an error or a
   * hang-up once, even while neither direction is wanted; a system that cannot do that ignores it.
   */
  want(readable: boolean, writable: boolean, failure?: boolean): void;
  /** Whether wanting something keeps the thread alive, as it does at first. */
  setRef(keepsAlive: boolean): void;
  /** `isLastClose` promises that the socket's only descriptor is closed next, which ends its watching in the kernel. */
  close(isLastClose?: boolean): void;
}

/**
 * A refusal is thrown as a `SocketError`; a call that would block returns `undefined`. New descriptors are
 * non-blocking and close-on-exec. Arguments have been checked by the caller.
 */
export interface Kernel extends TransferCalls {
  readonly interfaces: Interfaces;

  socket(family: SocketFamily, type: SocketType, protocol: number): number;
  /** Makes a descriptor from elsewhere non-blocking and close-on-exec. */
  adopt(fd: number): void;
  duplicate(fd: number): number;
  shapeOf(fd: number): SocketShape;
  /** Never throws: the descriptor is gone whatever the kernel answers. */
  close(fd: number): void;
  /** For a close that may linger. Returns false, with the descriptor still open, if the pool takes no more. */
  closeOnThreadPool(fd: number): boolean;

  getInt(fd: number, level: number, option: number): number;
  setInt(fd: number, level: number, option: number, value: number): void;
  getBytes(fd: number, level: number, option: number, maxLength: number): Buffer;
  setBytes(fd: number, level: number, option: number, bytes: Uint8Array): void;

  bind(fd: number, address: SocketAddress): void;
  listen(fd: number, backlog: number): void;
  connect(fd: number, address: SocketAddress): ConnectProgress;
  accept(fd: number): number | undefined;
  shutdown(fd: number, direction: ShutdownDirection): void;
  localAddress(fd: number): SocketAddress;
  /** `undefined` when the socket is not connected. */
  remoteAddress(fd: number): SocketAddress | undefined;

  /** Returns the count sent, and never raises SIGPIPE. */
  send(fd: number, bytes: Uint8Array, route?: Route): number | undefined;
  /** From a stream. Returns the count received, which is 0 at the end. */
  receive(fd: number, buffer: Uint8Array): number | undefined;
  /** One datagram. Throws `EMSGSIZE` if it did not fit. */
  receiveMessage(fd: number, buffer: Uint8Array): Received | undefined;

  /** Sets the program that picks a socket of the `reusePort` group that `fd` is in. */
  steer?(fd: number, program: BpfProgram): void;
  /** Waits for children that have ended. It stops at one of Node's own, so call it again once that has exited. */
  reapOrphans?(isOwnChild: (pid: number) => boolean): void;

  watch?(fd: number, listener: ReadinessListener): Watch;
  readonly filters?: SocketFilters;
  /** Present exactly where there are Unix sockets. */
  socketPair?(type: SocketType): [number, number];
  /** In a worker thread, closes at its end each descriptor that the kernel has opened. Remove one that is given away. */
  readonly closeHook?: ThreadEndHook | undefined;
  /** Has a Unix socket's file removed when this thread ends, however it ends. Returns the way to call that off. */
  unlinkAtThreadEnd?(path: string): () => void;
}
