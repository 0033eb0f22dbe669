/** The socket calls, the same on every system. A member that a system lacks is absent. */
import type { AddressInfo } from 'node:net';
import type {
  AnyAddress,
  Interfaces,
  SocketAccess,
  SocketAddress,
  SocketFamily,
  SocketKind,
  SocketShape,
  SocketType,
} from '../platforms/base/socket.js';
import type { BpfProgram } from '../platforms/codecs/bpf.js';
import type { ControlMessage, Marks } from '../platforms/codecs/control.js';

/** `IOV_MAX` on Linux, macOS and FreeBSD. */
export const MOST_VECTORS = 1024;
export const MOST_CONTROL_BYTES = 65_536;

export type ShutdownDirection = 'read' | 'write' | 'both';

/** `busy` is a Unix listener with a full backlog: nothing has started, and no event tells when to try again. */
export type ConnectProgress = 'connected' | 'pending' | 'busy';

/** All that goes with the bytes of one send. */
export interface Route {
  readonly to?: AnyAddress | undefined;
  readonly from?: AddressInfo | undefined;
  /** The interface to leave by. It comes with a `from` of the datagram's IP version, which may be the wildcard. */
  readonly interfaceIndex?: number | undefined;
  /** Only for a kernel that `marksDatagrams`. */
  readonly marks?: Marks | undefined;
  /** The caller's own `MSG_` flags and control messages. A batch has neither. */
  readonly flags?: number;
  readonly control?: readonly Buffer[];
}

/** What the kernel says about a datagram. Each field is there when its `receive…` option is on. */
export interface DatagramFacts {
  /** The address that it was sent to: `receivePacketInfo` or `receiveOriginalDestination`. */
  readonly destination?: AddressInfo;
  /**
   * The local address to answer from, also for a broadcast or a multicast: `receivePacketInfo`. It is absent where the
   * kernel should choose.
   */
  readonly replyFrom?: AddressInfo;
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

/** What one `receive` got. */
export interface Received<Address extends AnyAddress = SocketAddress> extends DatagramFacts {
  /** The number of bytes; 0 at a stream's end. */
  readonly length: number;
  /** A datagram's sender, if it has an address. */
  readonly from?: Address;
  /** With `udpGro`, the bytes may be several datagrams. Each then has this length, but the last may be shorter. */
  readonly segmentSize?: number;
}

/** What one `receiveMessage` got. */
export interface ReceivedMessage<Address extends AnyAddress = SocketAddress> extends Pick<
  Received<Address>,
  'length' | 'from'
> {
  /** The `MSG_` flags that the kernel set, such as `MSG_TRUNC` and `MSG_CTRUNC` for what did not fit. */
  readonly flags: number;
  /** Descriptors among them are close-on-exec, and the caller's to close. */
  readonly control: ControlMessage[];
}

/**
 * Level-triggered. An error or a hang-up counts as both, and a wake-up may be spurious. An error that stays in the
 * socket's error queue is reported when it comes, and not again and again.
 */
export type ReadinessListener = (readable: boolean, writable: boolean) => void;

/** A descriptor has at most one, which must be closed before the descriptor is. */
export interface Watch {
  /**
   * Wanting nothing costs nothing and holds no reference to the listener. `failure` asks to hear of an error or a
   * hang-up once, even while neither direction is wanted; a system that cannot do that ignores it.
   */
  want(readable: boolean, writable: boolean, failure?: boolean): void;
  /**
   * Asks to hear once of each arrival, whether or not the socket was readable before: of bytes, an urgent byte, the
   * stream's end or a queued error. It is absent where the system has no such event.
   */
  wantArrivals?(isWanted: boolean): void;
  /** Whether wanting something keeps the thread alive, as it does at first. */
  setRef(keepsAlive: boolean): void;
  close(): void;
}

export type OpenWatch = (listener: ReadinessListener) => Watch;

export interface SocketFilters {
  /** Replaces any earlier filter. */
  attach(fd: number, program: BpfProgram): void;
  /** Throws `ENOENT` if there is none. */
  detach(fd: number): void;
}

/** Node aborts on a hook that is added twice, as one on a number that was closed behind our back would be. So `remove` goes first. */
export interface ThreadEndHook {
  add(argument: number | bigint): void;
  /** Harmless when there is none. */
  remove(argument: number | bigint): void;
}

/** An open socket whose family and type are known. */
export interface KnownSocket extends SocketAccess {
  readonly fd: number;
  readonly kind: SocketKind;
  readonly shape: SocketShape;
  /** Whether the system heeds a source address that is named for one datagram. */
  readonly canNameSource: boolean;
}

/** A kernel buffer through which bytes go from one socket to another without being copied. */
export interface SplicePipe {
  /** The count of bytes in it. */
  readonly length: number;
  /** Returns the count taken from `fd`. 0 proves nothing: only `receive` can tell a stream's end. */
  fill(fd: number): number;
  /**
   * Reads from a file on the thread pool, and resolves to the count, which is 0 at the end. It resolves to `undefined`
   * on any failure, whose cause an ordinary read then tells. The pipe must be left alone meanwhile.
   */
  fillFromFile(fd: number, position: number, length: number): Promise<number | undefined>;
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

/** One datagram of a batch. */
export interface ReceivedDatagram<Address extends AnyAddress = SocketAddress> extends DatagramFacts {
  /** Valid until the loop's next batch; copy it to keep it. */
  readonly data: Buffer;
  /** The sender. A Unix socket without a name is `''`. */
  readonly from: Address;
}

/** Returns the datagrams that are waiting, in memory that its next call reuses. */
export type BatchReader = () => ReceivedDatagram<AnyAddress>[] | undefined;

/** Datagrams on their way out. Those that go the same way share one `Route` object. */
export interface Outbox {
  readonly payloads: readonly Uint8Array[];
  readonly routes: readonly (Route | undefined)[];
  /** Whether a run of equal datagrams may go through the network stack as one. */
  readonly mayBundle: boolean;
  /** How many the kernel has taken. It is kept up to date also by a call that throws. */
  sent: number;
}

export interface ReceivedDescriptors {
  /** Close-on-exec, and the caller's to close. */
  readonly fds: readonly number[];
  readonly data: Buffer;
}

/** The calls that move data in bulk, and descriptors. Each member has a fallback or an `ENOTSUP`. */
export interface TransferCalls {
  /** `watch`, where it is safe on a descriptor of Node's. */
  watchBorrowed?(fd: number, listener: ReadinessListener): Watch;
  readonly copier?: Copier;
  /** `undefined` when no more pipes are to be had for now. */
  takeSplicePipe?(): SplicePipe | undefined;

  /** Sends some more of `outbox`, several to a system call. Returns false if it stopped for lack of room. */
  sendMany?(socket: KnownSocket, outbox: Outbox): boolean;
  /** Reads several datagrams to a system call. */
  openBatchReader?(socket: KnownSocket): BatchReader;
  /** The same, with a system call for each datagram. */
  openMessageReader?(socket: KnownSocket): BatchReader;

  /** Returns the count of bytes sent. The descriptors go with the first. */
  sendDescriptors?(fd: number, fds: readonly number[], bytes: Uint8Array): number | undefined;
  /** If the descriptors or a datagram were cut short, closes those that came and throws. */
  receiveDescriptors?(fd: number): ReceivedDescriptors | undefined;
  /**
   * `setDefaultFlags` in fewer calls, for a descriptor from `receiveDescriptors`. It throws `ENOTSOCK` for any but a socket, and
   * leaves the shape unknown.
   */
  setReceivedFlags?(fd: number): undefined;
  /** False if a close is sure not to wait. It costs less than reading `lingerMs`. */
  mayLinger?(fd: number): boolean;
}

/** Another process, whose sockets can be duplicated. A later process with the same pid is never taken for it. */
export interface OtherProcess {
  /** The name that it gives itself. */
  name(): string;
  /** The numbers of its descriptors that are sockets now, in order. */
  socketDescriptors(): number[];
  /** `undefined` if it has closed that one. The duplicate shares the original's flags and pending error. */
  duplicate(fd: number): number | undefined;
  /** Moves this thread into its network namespace for good, if that is another. Returns false if that is not allowed. */
  joinNetwork(): boolean;
  close(): void;
}

/**
 * A refusal is thrown as a `SocketError`; a call that would block returns `undefined`. New descriptors are
 * non-blocking and close-on-exec. Arguments have been checked by the caller.
 */
export interface Kernel extends TransferCalls {
  readonly interfaces: Interfaces;

  socket(family: SocketFamily | number, type: SocketType, protocol: number): number;
  /** Makes a descriptor from elsewhere non-blocking and close-on-exec. */
  setDefaultFlags(fd: number): void;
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
  /** An `ioctl` that answers with one int. */
  queryInt(fd: number, request: number): number;

  bind(fd: number, address: AnyAddress): void;
  listen(fd: number, backlog: number): void;
  connect(fd: number, address: AnyAddress): ConnectProgress;
  accept(fd: number): number | undefined;
  shutdown(fd: number, direction: ShutdownDirection): void;
  localAddress(fd: number): SocketAddress;
  /** `undefined` when the socket is not connected. */
  remoteAddress(fd: number): SocketAddress | undefined;
  /** The socket's own address or its peer's, as a `struct sockaddr`. */
  rawAddress(fd: number, call: 'getsockname' | 'getpeername'): Buffer;

  /** Returns the count sent, and never raises SIGPIPE. */
  send(fd: number, bytes: Uint8Array, route?: Route): number | undefined;
  /** Whether `send` takes a route's `marks`. */
  readonly marksDatagrams?: true;
  /** Where only that mark has a control message. The option would miss the IPv4 datagrams of a dual-stack socket there. */
  ipv4TosMessage?(tos: number): Buffer;
  /** As `send` on a stream, for up to `MOST_VECTORS` buffers that hold less than 2 GiB in all. */
  sendVectors(fd: number, chunks: readonly Uint8Array[]): number | undefined;
  /** From a stream. Returns the count received, which is 0 at the end. */
  receive(fd: number, buffer: Uint8Array, peeks?: boolean): number | undefined;
  /** Throws `EMSGSIZE` if the datagram did not fit. A peek loses nothing, and so returns the part that did. */
  receiveDatagram(socket: KnownSocket, buffer: Uint8Array, peeks?: boolean): Received<AnyAddress> | undefined;
  /** `recvmsg` as it is, with room for up to `MOST_CONTROL_BYTES`. What is cut short shows only in the flags. */
  receiveMessage(
    socket: KnownSocket,
    buffer: Uint8Array,
    flags: number,
    controlLength: number,
  ): ReceivedMessage<AnyAddress> | undefined;
  /** Whether a stream will get no more bytes than those that are waiting in it. */
  hasEnded(fd: number): boolean;

  /** Runs `work` in a network namespace, given as a path or a descriptor. `undefined` is the thread's own. */
  inNamespace?<T>(namespace: string | number | undefined, work: () => T): T;
  /** From now on this thread accepts only while no other process that gave this name does. Absent where they cannot clash. */
  lockAccepts?(name: string): void;
  /** Only where Linux stands in for a system that does not balance. It has one socket of the port get everything. */
  afterJoiningPort?(fd: number): void;
  /** Sets the program that picks a socket of the `reusePort` group that `fd` is in. */
  steer?(fd: number, program: BpfProgram): void;
  /** Waits for children that have ended. It stops at one of Node's own, so call it again once that has exited. */
  reapOrphans?(isOwnChild: (pid: number) => boolean): void;
  /** Throws `ESRCH` if there is no such process, and `EPERM` without the right to trace it. */
  openProcess?(pid: number): OtherProcess;

  watch?(fd: number, listener: ReadinessListener): Watch;
  readonly filters?: SocketFilters;
  /** Present exactly where there are Unix sockets. */
  socketPair?(type: SocketType): [number, number];
  /** In a worker thread, closes at its end each descriptor that the kernel has opened. Remove one that is given away. */
  readonly closeHook?: ThreadEndHook | undefined;
  /** Has a Unix socket's file removed when this thread ends, however it ends. Returns the way to call that off. */
  unlinkAtThreadEnd?(path: string): () => void;
}
