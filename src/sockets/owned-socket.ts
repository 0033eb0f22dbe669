import type { Socket as DatagramSocket } from 'node:dgram';
import type { FileHandle } from 'node:fs/promises';
import { type AddressInfo, Server, type Socket } from 'node:net';
import type { InspectOptions } from 'node:util';
import type { QueuedError } from '../../native/error-queue.js';
import type { Received, ReceivedMessage, ShutdownDirection } from '../../native/kernel.js';
import { ownedRef } from '../../native/ownership.js';
import type { SocketRef } from '../../native/socket-ref.js';
import { errors, kernel } from '../../native/system.js';
import {
  checkChoice,
  checkInteger,
  checkKeys,
  checkNoMore,
  INT32_MAX,
  invalidValue,
} from '../../platforms/base/arguments.js';
import {
  type AnyAddress,
  FAMILY_CONSTANTS,
  hasRawAddresses,
  SOCKET_TYPES,
  type SocketAddress,
  type SocketFamily,
  type SocketType,
} from '../../platforms/base/socket.js';
import { SOCKET_REF } from '../options/owned-target.js';
import { checkDescriptor } from '../options/target.js';
import { acceptFrom, connectionsFrom } from './accept.js';
import { type Address, checkOneAddress } from './address.js';
import type { WaitOptions } from './cancellation.js';
import { connectTo } from './connect-to.js';
import {
  receiveMessageFrom,
  type ReceiveMessageOptions,
  sendMessageOn,
  type SendMessageOptions,
} from './messages.js';
import { applyAmbient } from './open/ambient.js';
import { serveListener } from './open/supervised.js';
import { bind, checkBacklog, DEFAULT_BACKLOG, listen } from './operations.js';
import { OwnedFd } from './owned-fd.js';
import { describeSocket, peerOf } from './describe.js';
import { receiveFrom, type ReceiveOptions } from './receive.js';
import { receiveErrorFrom } from './receive-error.js';
import { type ConnectOptions, literalAddress } from './resolve.js';
import { sendOn, type SendOptions } from './send.js';
import { sendAllOn } from './send-all.js';
import { sendFileOn, type SendFileOptions } from './send-file.js';
import { toDatagram, toServer, toStream } from './to-node.js';

const INSPECT = Symbol.for('nodejs.util.inspect.custom');
const FAMILIES = Object.keys(FAMILY_CONSTANTS) as SocketFamily[];

/** What `OwnedSocket.create` makes. */
export interface OwnedSocketOptions<Family extends SocketFamily | number = SocketFamily> {
  /** With an `AF_` number, the socket's addresses are the bytes of a whole `struct sockaddr`. */
  readonly family: Family;
  readonly type: SocketType;
  /** An `IPPROTO_` number. The default is the usual one for the type. */
  readonly protocol?: number | undefined;
}

/**
 * A socket that Node does not manage. It owns its descriptor until `close()`, `release()` or a `to…()` call, belongs
 * to its thread, and is closed when that ends.
 */
export class OwnedSocket<Addr extends AnyAddress = SocketAddress> implements Disposable {
  readonly #owned: OwnedFd;

  private constructor(owned: OwnedFd) {
    // JavaScript can call a private constructor.
    if (!(owned instanceof OwnedFd)) throw invalidValue('Use OwnedSocket.create() or OwnedSocket.adopt()');
    this.#owned = owned;
    owned.closeWhenCollected();
  }

  /** @internal */
  static wrap<Addr extends AnyAddress>(owned: OwnedFd): OwnedSocket<Addr> {
    return new OwnedSocket(owned);
  }

  /** @internal */
  static unwrap(socket: OwnedSocket<AnyAddress>): OwnedFd {
    return socket.#owned;
  }

  /** @internal */
  get [SOCKET_REF](): SocketRef {
    return this.#owned.borrow('socket');
  }

  /** Opens a new socket. */
  static create<Family extends SocketFamily | number>(
    options: OwnedSocketOptions<Family>,
  ): OwnedSocket<Family extends number ? Buffer : Family extends 'unix' ? string : AddressInfo> {
    const { family, type, protocol = 0 } = checkKeys(options, 'options', ['family', 'type', 'protocol']);
    return new OwnedSocket(
      OwnedFd.open(
        typeof family === 'number'
          ? checkInteger(family, 'family', 0, INT32_MAX)
          : checkChoice(family, 'family', FAMILIES),
        checkChoice(type, 'type', SOCKET_TYPES),
        checkInteger(protocol, 'protocol', 0, INT32_MAX),
      ),
    );
  }

  /**
   * Takes over a socket's descriptor, and makes it non-blocking and close-on-exec. Nothing else may own it, so never
   * pass the number of one of Node's sockets. If this throws, the descriptor is still the caller's.
   */
  static adopt(fd: number): OwnedSocket {
    if (ownedRef(checkDescriptor(fd)))
      throw invalidValue(
        `Descriptor ${fd} already belongs to an OwnedSocket; use its duplicate() or release()`,
      );
    return new OwnedSocket(OwnedFd.adopt(fd));
  }

  /** The descriptor, borrowed. Throws `EBADF` once the socket is closed or given away. */
  get fd(): number {
    return this.#owned.borrow('socket').exposeFd();
  }

  /** Whether it has been closed, drained or given away. */
  get closed(): boolean {
    return !this.#owned.isOpen;
  }

  /** @internal */
  [INSPECT](
    _depth: number,
    options: InspectOptions,
    inspect: (value: unknown, options: InspectOptions) => string,
  ): string {
    return `OwnedSocket ${inspect(describeSocket(this.#owned), options)}`;
  }

  /** Binds to an IP address or a path. Names are not resolved. */
  bind(address: Address | Uint8Array): this;
  bind(address: Address | Uint8Array, ...extra: unknown[]): this {
    checkOneAddress(extra);
    bind(this.#owned, literalAddress(address, this.#owned.borrow('bind').shape, 'local'));
    return this;
  }

  /** Starts queueing connections, up to `backlog` of them. The default is 511. */
  listen(backlog?: number): this;
  listen(backlog?: number, ...extra: unknown[]): this {
    checkNoMore(extra, 'listen() takes only a backlog; bind() takes the address');
    applyAmbient(this.#owned, 'listen');
    listen(this.#owned, backlog === undefined ? DEFAULT_BACKLOG : checkBacklog(backlog));
    if (!this.#owned.receiver) serveListener(this.#owned);
    return this;
  }

  /** The address that the socket is bound to. */
  localAddress(): Addr {
    const socket = this.#owned.borrow('getsockname');
    return (
      hasRawAddresses(socket.shape) ? kernel().rawAddress(socket.fd, 'getsockname') : socket.localAddress()
    ) as Addr;
  }

  /** The peer's address. An accepted socket has it even after a reset. Throws `ENOTCONN` if there is none. */
  remoteAddress(): Addr {
    const socket = this.#owned.borrow('getpeername');
    const address = peerOf(this.#owned);
    if (address === undefined)
      throw errors().refusal('ENOTCONN', 'getpeername', 'the socket is not connected');
    return (hasRawAddresses(socket.shape) ? kernel().rawAddress(socket.fd, 'getpeername') : address) as Addr;
  }

  /** Ends one direction of the connection, or both. The socket stays open. */
  shutdown(direction: ShutdownDirection): void {
    checkChoice(direction, 'direction', ['read', 'write', 'both']);
    kernel().shutdown(this.#owned.borrow('shutdown').fd, direction);
  }

  /** A second descriptor of the same socket, with an owner of its own. */
  duplicate(): OwnedSocket<Addr> {
    return new OwnedSocket(this.#owned.duplicate());
  }

  /** Lets a wait on this socket keep the process alive, as it does at first. */
  ref(): this {
    this.#owned.setRef(true);
    return this;
  }

  /** Lets the process exit while something waits on this socket. */
  unref(): this {
    this.#owned.setRef(false);
    return this;
  }

  /** Gives up the descriptor and returns it, open, for the caller to close. Waits reject with `EBADF`. */
  release(): number {
    return this.#owned.release();
  }

  /** Closes the socket, if it is still open, without blocking. Waits reject with `EBADF`. */
  close(): void {
    this.#owned.close();
  }

  /** Closes the socket at the end of a `using` block. */
  [Symbol.dispose](): void {
    this.close();
  }

  /** Connects to an address. A name is resolved, and its first address used. */
  connect(address: Address | Uint8Array, options?: ConnectOptions): Promise<void> {
    return connectTo(this.#owned, address, options);
  }

  /** Waits for the next connection. */
  accept(options?: WaitOptions): Promise<OwnedSocket<Addr>> {
    return acceptFrom(this.#owned, options, OwnedSocket.wrap<Addr>);
  }

  /**
   * Yields each connection as it arrives, and ends when the listener is closed or drained. While the process is out of
   * descriptors it backs off, and the clients stay queued. `timeoutMs` limits the wait for each connection.
   */
  connections(options?: WaitOptions): AsyncGenerator<OwnedSocket<Addr>, void, undefined> {
    return connectionsFrom(this.#owned, options, OwnedSocket.wrap<Addr>);
  }

  /** Waits for room and sends. Resolves to the count sent, which on a stream may be less than all. */
  send(bytes: Uint8Array, options?: SendOptions): Promise<number> {
    return sendOn(this.#owned, bytes, options);
  }

  /**
   * Sends all the bytes, with no other send between them; leave them alone until it resolves. On a socket that is not a
   * stream they are one datagram. An error's `sent` counts the bytes that went out before it.
   */
  sendAll(bytes: Uint8Array | readonly Uint8Array[], options?: SendOptions): Promise<void> {
    return sendAllOn(this.#owned, bytes, options);
  }

  /**
   * Sends a file's bytes on a stream, and resolves to their count, which is less than `length` only if the file ends
   * first. The disk is read on the thread pool. Keep the file open until the call settles.
   */
  sendFile(file: FileHandle | number, options?: SendFileOptions): Promise<number> {
    return sendFileOn(this.#owned, file, options);
  }

  /** Does what `send` does, with flags and control messages. */
  sendMessage(bytes: Uint8Array, options?: SendMessageOptions): Promise<number> {
    return sendMessageOn(this.#owned, bytes, options);
  }

  /** Waits for data and reads it into `buffer`. A datagram that does not fit rejects with `EMSGSIZE`. */
  receive(buffer: Uint8Array, options?: ReceiveOptions): Promise<Received<Addr>> {
    return receiveFrom(this.#owned, buffer, options) as Promise<Received<Addr>>;
  }

  /** Waits for a message, and gives its flags and control messages too. What did not fit shows only in the flags. */
  receiveMessage(buffer: Uint8Array, options?: ReceiveMessageOptions): Promise<ReceivedMessage<Addr>> {
    return receiveMessageFrom(this.#owned, buffer, options) as Promise<ReceivedMessage<Addr>>;
  }

  /** Waits for the next error that one of its datagrams meets. It needs Linux, and the `receiveErrors` option. */
  receiveError(options?: WaitOptions): Promise<QueuedError<Addr>> {
    return receiveErrorFrom(this.#owned, options) as Promise<QueuedError<Addr>>;
  }

  /** Gives a stream socket to Node, as a `net.Socket`. */
  toStream(): Socket;
  toStream(...extra: unknown[]): Socket {
    checkNoMore(extra, 'toStream() takes nothing; set allowHalfOpen and the like on its result');
    return toStream(this.#owned);
  }

  /** Gives the socket to a new `net.Server`, listening. */
  toServer(): Promise<Server>;
  /** Gives the socket to `server`, and resolves to it once it listens. */
  toServer<S extends Server>(server: S): Promise<S>;
  async toServer(server: Server = new Server()): Promise<Server> {
    return toServer(this.#owned, server);
  }

  /** Gives a UDP socket to Node, as a `dgram.Socket`. An unbound one is bound to a free port first. */
  async toDatagram(): Promise<DatagramSocket> {
    return toDatagram(this.#owned);
  }
}
