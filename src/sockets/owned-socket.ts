import type { Socket as DatagramSocket } from 'node:dgram';
import type { AddressInfo, Server, Socket } from 'node:net';
import type { Received, ShutdownDirection } from '../../native/kernel.js';
import type { SocketView } from '../../native/socket-view.js';
import type { SocketAddress, SocketFamily, SocketType } from '../../platforms/socket.js';
import { LENT_VIEW } from '../options/lender.js';
import type { Address } from './address.js';
import type { WaitOptions } from './cancellation.js';
import type { Descriptor } from './descriptor.js';
import * as calls from './owned-calls.js';
import type { SendOptions } from './send.js';

/** What `OwnedSocket.create` makes. */
export interface OwnedSocketOptions<Family extends SocketFamily = SocketFamily> {
  readonly family: Family;
  readonly type: SocketType;
  /** An `IPPROTO_` number. The default is the usual one for the type. */
  readonly protocol?: number | undefined;
}

/**
 * A socket that Node does not manage. It owns its descriptor until `close()`, `release()` or a `to…()` call, belongs
 * to its thread, and is closed when that ends.
 */
export class OwnedSocket<Addr extends SocketAddress = SocketAddress> implements Disposable {
  readonly #descriptor: Descriptor;

  private constructor(descriptor: Descriptor) {
    this.#descriptor = calls.checkIsDescriptor(descriptor);
  }

  /** @internal */
  static wrap<Addr extends SocketAddress>(descriptor: Descriptor): OwnedSocket<Addr> {
    return new OwnedSocket(descriptor);
  }

  /** @internal */
  static unwrap(socket: OwnedSocket): Descriptor {
    return socket.#descriptor;
  }

  /** @internal */
  get [LENT_VIEW](): SocketView {
    return this.#descriptor.view('socket');
  }

  /** Opens a new socket. */
  static create<Family extends SocketFamily>(
    options: OwnedSocketOptions<Family>,
  ): OwnedSocket<Family extends 'unix' ? string : AddressInfo> {
    return new OwnedSocket(calls.openDescriptor(options));
  }

  /**
   * Takes over a socket's descriptor, and makes it non-blocking and close-on-exec. Nothing else may own it, so never
   * pass the number of one of Node's sockets. If this throws, the descriptor is still the caller's.
   */
  static adopt(fd: number): OwnedSocket {
    return new OwnedSocket(calls.adoptDescriptor(fd));
  }

  /** The descriptor, borrowed. Throws `EBADF` once the socket is closed or given away. */
  get fd(): number {
    return this.#descriptor.view('socket').lend();
  }

  /** Binds to an IP address or a path. Names are not resolved. */
  bind(address: Address): this;
  bind(address: Address, ...extra: unknown[]): this {
    calls.bindTo(this.#descriptor, address, extra);
    return this;
  }

  /** Starts queueing connections, up to `backlog` of them. The default is 511. */
  listen(backlog?: number): this {
    calls.listenOn(this.#descriptor, backlog);
    return this;
  }

  /** The address that the socket is bound to. */
  localAddress(): Addr {
    return this.#descriptor.view('getsockname').localAddress() as Addr;
  }

  /** The peer's address. Throws `ENOTCONN` if there is none. */
  remoteAddress(): Addr {
    return calls.peerOf(this.#descriptor) as Addr;
  }

  /** Ends one direction of the connection, or both. The socket stays open. */
  shutdown(direction: ShutdownDirection): void {
    calls.shutDown(this.#descriptor, direction);
  }

  /** A second descriptor of the same socket, with an owner of its own. */
  duplicate(): OwnedSocket<Addr> {
    return new OwnedSocket(this.#descriptor.duplicate());
  }

  /** Lets a wait on this socket keep the process alive, as it does at first. */
  ref(): this {
    this.#descriptor.setRef(true);
    return this;
  }

  /** Lets the process exit while something waits on this socket. */
  unref(): this {
    this.#descriptor.setRef(false);
    return this;
  }

  /** Gives up the descriptor and returns it, open, for the caller to close. Waits reject with `EBADF`. */
  release(): number {
    return this.#descriptor.release();
  }

  /** Closes the socket, if it is still open, without blocking. Waits reject with `EBADF`. */
  close(): void {
    this.#descriptor.close();
  }

  /** Closes the socket at the end of a `using` block. */
  [Symbol.dispose](): void {
    this.close();
  }

  /** Connects to an address. A name is resolved, and its first address used. */
  connect(address: Address, options?: WaitOptions): Promise<void> {
    return calls.connectTo(this.#descriptor, address, options);
  }

  /** Waits for the next connection. */
  accept(options?: WaitOptions): Promise<OwnedSocket<Addr>> {
    return calls.acceptFrom(this.#descriptor, options, OwnedSocket.wrap<Addr>);
  }

  /** Waits for room and sends. Resolves to the count sent, which on a stream may be less than all. */
  send(bytes: Uint8Array, options?: SendOptions): Promise<number> {
    return calls.sendOn(this.#descriptor, bytes, options);
  }

  /** Waits for data and reads it into `buffer`. A datagram that does not fit rejects with `EMSGSIZE`. */
  receive(buffer: Uint8Array, options?: WaitOptions): Promise<Received<Addr>> {
    return calls.receiveFrom(this.#descriptor, buffer, options) as Promise<Received<Addr>>;
  }

  /** Gives a stream socket to Node, as a `net.Socket`. */
  toStream(): Socket {
    return calls.giveToStream(this.#descriptor);
  }

  /** Gives the socket to a new `net.Server`, listening. */
  toServer(): Promise<Server>;
  /** Gives the socket to `server`, and resolves to it once it listens. */
  toServer<S extends Server>(server: S): Promise<S>;
  toServer(server?: Server): Promise<Server> {
    return calls.giveToServer(this.#descriptor, server);
  }

  /** Gives a UDP socket to Node, as a `dgram.Socket`. An unbound one is bound to a free port first. */
  toDatagram(): Promise<DatagramSocket> {
    return calls.giveToDatagram(this.#descriptor);
  }
}
