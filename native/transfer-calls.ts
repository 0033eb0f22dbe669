/** The part of the `Kernel` that moves data in bulk, and descriptors. Each member has a fallback or an `ENOTSUP`. */
import type { AddressInfo } from 'node:net';
import type { SocketAddress } from '../platforms/socket.js';
import type { ReadinessListener, Route, Watch } from './kernel.js';
import type { SocketView } from './socket-view.js';

/** A kernel buffer through which bytes go from one socket to another without being copied. */
export interface SplicePipe {
  /** The count of bytes in it. */
  readonly length: number;
  /** Returns the count taken from `fd`. 0 proves nothing: only `receive` can tell a stream's end. */
  fill(fd: number): number;
  /** Returns the count given to `fd`, and never raises SIGPIPE. */
  drain(fd: number): number;
  /** Gives the pipe back, discarding what is in it. */
  release(): void;
}

/** A buffer for the thread, through which small messages go from one socket to another at the least cost. */
export interface Copier {
  readonly bytes: Buffer;
  /** As `receive`, into the start of `bytes`. */
  fill(fd: number): number | undefined;
  /** Returns how many of the first `length` bytes `fd` took. */
  drain(fd: number, length: number): number;
}

/** One datagram of a batch. The fields after `from` are there when their `receive…` option is on. */
export interface ReceivedDatagram<Address extends SocketAddress = SocketAddress> {
  /** Valid until the loop's next batch; copy it to keep it. */
  readonly data: Buffer;
  /** The sender. A Unix socket without a name is `''`. */
  readonly from: Address;
  /** The address that it was sent to: `receivePacketInfo` or `receiveOriginalDestination`. */
  readonly destination?: AddressInfo;
  /** The name of the interface that it came in by: `receivePacketInfo`. */
  readonly interface?: string;
  /** `receiveTos`. */
  readonly tos?: number;
  /** `receiveTtl`. */
  readonly ttl?: number;
  /** When it arrived, in nanoseconds since 1970: `receiveTimestamp`. */
  readonly timestampNs?: bigint;
  /** `receiveMark`. */
  readonly mark?: number;
  /** How many datagrams the socket had dropped before it: `receiveDropCount`. */
  readonly drops?: number;
}

/** What IP can carry. */
export const LONGEST_DATAGRAM = 65_536;
export const MOST_PER_BATCH = 64;

/** Returns the datagrams that are waiting, in memory that its next call reuses. */
export type BatchReader = () => ReceivedDatagram[] | undefined;

/** A reader that delivers what `fill` got before an error, and throws that error on its next call. */
export function deferringErrors(fill: (batch: ReceivedDatagram[]) => void): BatchReader {
  let deferred: Error | undefined;
  return () => {
    const batch: ReceivedDatagram[] = [];
    try {
      if (!deferred) fill(batch);
    } catch (error) {
      deferred = error as Error;
    }
    if (batch.length > 0) return batch;
    const error = deferred;
    deferred = undefined;
    if (error) throw error;
    return undefined;
  };
}

/** Datagrams on their way out. Those that go the same way share one `Route` object. */
export interface Outbox {
  readonly payloads: readonly Uint8Array[];
  readonly routes: readonly (Route | undefined)[];
  /** How many the kernel has taken. It is kept up to date also by a call that throws. */
  sent: number;
}

export interface ReceivedDescriptors {
  /** Close-on-exec, and the caller's to close. */
  readonly fds: readonly number[];
  readonly data: Buffer;
}

export interface TransferCalls {
  /** `watch`, where it is safe on a descriptor of Node's. */
  watchBorrowed?(fd: number, listener: ReadinessListener): Watch;
  readonly copier?: Copier;
  /** `undefined` when no more pipes are to be had for now. */
  takeSplicePipe?(): SplicePipe | undefined;

  /** Sends some more of `outbox`, several to a system call. Returns false if it stopped for lack of room. */
  sendMany?(socket: SocketView, outbox: Outbox): boolean;
  /** Reads several datagrams to a system call. */
  openBatchReader?(socket: SocketView): BatchReader;
  /** The same, with a system call for each datagram. */
  openMessageReader?(socket: SocketView): BatchReader;

  /** Returns the count of bytes sent. The descriptors go with the first. */
  sendDescriptors?(fd: number, fds: readonly number[], bytes: Uint8Array): number | undefined;
  /** If the descriptors or a datagram were cut short, closes those that came and throws. */
  receiveDescriptors?(fd: number): ReceivedDescriptors | undefined;
  /**
   * `adopt` in fewer calls, for a descriptor from `receiveDescriptors`. It throws `ENOTSOCK` for any but a socket, and
   * leaves the shape unknown.
   */
  adoptReceived?(fd: number): undefined;
  /** False if a close is sure not to wait. It costs less than reading `lingerMs`. */
  mayLinger?(fd: number): boolean;
}
