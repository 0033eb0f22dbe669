import type { Socket as DatagramSocket } from 'node:dgram';
import { type AddressInfo, Server, type Socket } from 'node:net';
import { withContext } from '../../native/errors.js';
import type { Received, Route, ShutdownDirection } from '../../native/kernel.js';
import { ownedView } from '../../native/ownership.js';
import { errors, kernel, unsupported } from '../../native/system.js';
import {
  checkBytes,
  checkChoice,
  checkInteger,
  checkKeys,
  INT32_MAX,
  invalidValue,
} from '../../platforms/arguments.js';
import {
  FAMILY_CONSTANTS,
  type SocketAddress,
  type SocketFamily,
  type SocketShape,
  type SocketType,
  TYPE_CONSTANTS,
} from '../../platforms/socket.js';
import { checkDescriptor, Lender } from '../options/target.js';
import { type Address, checkOneAddress, parseSourceAddress } from './address.js';
import { cancellable, type Cancellation, type WaitOptions } from './cancellation.js';
import { connectTo } from './connect-to.js';
import { Descriptor } from './descriptor.js';
import { toDatagram, toServer, toStream } from './handover.js';
import { accept, bind, checkBacklog, DEFAULT_BACKLOG, listen } from './operations.js';
import { ipFamilyOf, literalAddress, toAddressInfo } from './resolve.js';
import { sendOrWait } from './send.js';

/** What `OwnedSocket.create` makes. */
export interface OwnedSocketOptions<Family extends SocketFamily = SocketFamily> {
  readonly family: Family;
  readonly type: SocketType;
  /** An `IPPROTO_` number. The default is the usual one for the type. */
  readonly protocol?: number | undefined;
}

/** Where one datagram goes, and where it comes from. */
export interface SendOptions extends WaitOptions {
  /** The destination, as an IP address or a path. The default is the connected peer. */
  readonly to?: Address | undefined;
  /** The local IP address to send from, on a socket bound to the wildcard. */
  readonly from?: Address | undefined;
}

const FAMILIES = Object.keys(FAMILY_CONSTANTS) as SocketFamily[];
const TYPES = Object.keys(TYPE_CONSTANTS) as SocketType[];

export function parseRoute(
  { to, from }: Pick<SendOptions, 'to' | 'from'>,
  shape: SocketShape,
): Route | undefined {
  if (to === undefined && from === undefined) return undefined;
  if (shape.type === 'stream')
    throw invalidValue("'to' and 'from' are for datagrams; a stream goes to its peer");
  return {
    to: to === undefined ? undefined : literalAddress(to, shape, 'remote'),
    from:
      from === undefined ? undefined : toAddressInfo(parseSourceAddress(from), ipFamilyOf(shape), 'local'),
  };
}

/**
 * A socket that Node does not manage. It owns its descriptor until `close()`, `release()` or a `to…()` call, belongs
 * to its thread, and is closed when that ends.
 */
export class OwnedSocket<Addr extends SocketAddress = SocketAddress> extends Lender implements Disposable {
  readonly #descriptor: Descriptor;

  private constructor(descriptor: Descriptor) {
    super();
    if (!(descriptor instanceof Descriptor))
      throw invalidValue('Use OwnedSocket.create() or OwnedSocket.adopt()');
    this.#descriptor = descriptor;
  }

  /** @internal */
  static wrap<Addr extends SocketAddress>(descriptor: Descriptor): OwnedSocket<Addr> {
    return new OwnedSocket(descriptor);
  }

  /** @internal */
  static unwrap(socket: OwnedSocket): Descriptor {
    return socket.#descriptor;
  }

  /** Opens a new socket. */
  static create<Family extends SocketFamily>(
    options: OwnedSocketOptions<Family>,
  ): OwnedSocket<Family extends 'unix' ? string : AddressInfo> {
    const { family, type, protocol = 0 } = checkKeys(options, 'options', ['family', 'type', 'protocol']);
    return new OwnedSocket(
      Descriptor.open(
        checkChoice(family, 'family', FAMILIES),
        checkChoice(type, 'type', TYPES),
        checkInteger(protocol, 'protocol', 0, INT32_MAX),
      ),
    );
  }

  /**
   * Takes over a socket's descriptor, and makes it non-blocking and close-on-exec. Nothing else may own it, so never
   * pass the number of one of Node's sockets. If this throws, the descriptor is still the caller's.
   */
  static adopt(fd: number): OwnedSocket {
    if (ownedView(checkDescriptor(fd))) {
      throw invalidValue(
        `Descriptor ${fd} already belongs to an OwnedSocket; use its duplicate() or release()`,
      );
    }
    const shape = kernel().shapeOf(fd);
    kernel().adopt(fd);
    return new OwnedSocket(new Descriptor(fd, shape));
  }

  /** The descriptor, borrowed. Throws `EBADF` once the socket is closed or given away. */
  get fd(): number {
    return this.#descriptor.view('socket').fd;
  }

  /** Binds to an IP address or a path. Names are not resolved. */
  bind(address: Address): this;
  bind(address: Address, ...extra: unknown[]): this {
    checkOneAddress(extra);
    bind(this.#descriptor, literalAddress(address, this.#descriptor.view('bind').shape, 'local'));
    return this;
  }

  /** Starts queueing connections, up to `backlog` of them. */
  listen(backlog: number = DEFAULT_BACKLOG): this {
    listen(this.#descriptor, checkBacklog(backlog));
    return this;
  }

  /** The address that the socket is bound to. */
  localAddress(): Addr {
    return this.#descriptor.view('getsockname').localAddress() as Addr;
  }

  /** The peer's address. Throws `ENOTCONN` if there is none. */
  remoteAddress(): Addr {
    const address = this.#descriptor.view('getpeername').remoteAddress();
    if (address === undefined)
      throw errors().refusal('ENOTCONN', 'getpeername', 'the socket is not connected');
    return address as Addr;
  }

  /** Ends one direction of the connection, or both. The socket stays open. */
  shutdown(direction: ShutdownDirection): void {
    checkChoice(direction, 'direction', ['read', 'write', 'both']);
    kernel().shutdown(this.#descriptor.view('shutdown').fd, direction);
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
    return connectTo(this.#descriptor, address, options);
  }

  /** Waits for the next connection. */
  accept(options?: WaitOptions): Promise<OwnedSocket<Addr>> {
    return cancellable(
      options,
      'accept',
      async (cancellation) => new OwnedSocket<Addr>(await accept(this.#descriptor, cancellation)),
    );
  }

  /** Waits for room and sends. Resolves to the count sent, which on a stream may be less than all. */
  send(bytes: Uint8Array, options?: SendOptions): Promise<number> {
    const descriptor = this.#descriptor;
    const work = async (cancellation: Cancellation): Promise<number> => {
      const data = checkBytes(bytes, 'bytes');
      const route = options && parseRoute(options, descriptor.view('send').shape);
      const waits = descriptor.waits('send');
      const attempt = (): number | undefined => sendOrWait(descriptor.view('send'), waits, data, route);
      try {
        return await waits.when('writable', 'send', attempt, cancellation);
      } catch (error) {
        throw route ? withContext(error, { address: route.to }) : error;
      }
    };
    return cancellable(options, 'send', work, ['to', 'from']);
  }

  /** Waits for data and reads it into `buffer`. A datagram that does not fit rejects with `EMSGSIZE`. */
  receive(buffer: Uint8Array, options?: WaitOptions): Promise<Received<Addr>> {
    const descriptor = this.#descriptor;
    return cancellable(options, 'recv', (cancellation) => {
      const room = checkBytes(buffer, 'buffer');
      const attempt = (): Received | undefined => {
        const { fd, type } = descriptor.view('recv');
        if (type !== 'stream') return kernel().receiveMessage(fd, room);
        if (room.length === 0)
          throw invalidValue('buffer is empty, so a read would look like the end of the stream');
        const length = kernel().receive(fd, room);
        return length === undefined ? undefined : { length };
      };
      return descriptor.waits('recv').when('readable', 'recv', attempt, cancellation) as Promise<
        Received<Addr>
      >;
    });
  }

  /** Gives a stream socket to Node, as a `net.Socket`. */
  toStream(): Socket {
    return toStream(this.#descriptor);
  }

  /** Gives the socket to a new `net.Server`, listening. */
  toServer(): Promise<Server>;
  /** Gives the socket to `server`, and resolves to it once it listens. */
  toServer<S extends Server>(server: S): Promise<S>;
  toServer(server: Server = new Server()): Promise<Server> {
    return toServer(this.#descriptor, server);
  }

  /** Gives a UDP socket to Node, as a `dgram.Socket`. An unbound one is bound to a free port first. */
  toDatagram(): Promise<DatagramSocket> {
    return new Promise((resolve) => resolve(toDatagram(this.#descriptor)));
  }
}

/** Two Unix sockets that are connected to each other; streams unless `type` says otherwise. */
export function socketPair(
  options: { readonly type?: SocketType | undefined } = {},
): [OwnedSocket<string>, OwnedSocket<string>] {
  const type = checkChoice(checkKeys(options, 'options', ['type']).type ?? 'stream', 'type', TYPES);
  const fds = kernel().socketPair?.(type);
  if (!fds) throw unsupported('socketpair', 'Unix sockets');
  const own = (fd: number): OwnedSocket<string> =>
    OwnedSocket.wrap(new Descriptor(fd, { family: 'unix', type }));
  return [own(fds[0]), own(fds[1])];
}
