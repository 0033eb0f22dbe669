import type { AddressInfo, Server, Socket } from 'node:net';
import { errors } from '../../native/system.js';
import { checkChoice, checkInteger, checkKeys, invalidValue } from '../../platforms/base/arguments.js';
import type { UnixType } from '../../platforms/base/socket.js';
import { parseUnixPath } from '../sockets/address.js';
import { cancellable, type WaitOptions } from '../sockets/cancellation.js';
import { checkUnixPlan, openUnixSocket } from '../sockets/open/bound.js';
import { connectUnix } from '../sockets/open/connected.js';
import { EMPTY_PLAN } from '../sockets/open/plan.js';
import { runWaiting } from '../sockets/open/steps.js';
import { checkBacklog } from '../sockets/operations.js';
import type { OwnedFd } from '../sockets/owned-fd.js';
import { OwnedSocket } from '../sockets/owned-socket.js';
import { checkIdleServer, laterToServer, toStream } from '../sockets/to-node.js';
import { Builder, listenArguments, type OptionMethods } from './builder.js';
import { openServing, toServingSocket } from './serving.js';

/** A path, or `'\0name'` for an abstract socket. The other types let `server.address()` be passed as it is. */
export type UnixAddress = string | AddressInfo | null;

/** The argument of `unix()`. */
export interface UnixBuilderOptions {
  /** The default is `'stream'`, which is the only type that Node's own sockets and servers take. */
  readonly type?: UnixType | undefined;
}

/** Has a method for each option that can be set on a Unix socket. */
export interface UnixBuilder extends OptionMethods<'unix', UnixBuilder> {}

/** Describes a Unix socket. Each setter returns a new builder, so one can serve as a template. */
export class UnixBuilder extends Builder<'unix', string> {
  static {
    this.addOptionMethods('unix');
  }

  /** The socket's own path, or `'\0name'` for an abstract name. */
  bind(path: UnixAddress): this {
    return this.with({ local: parseUnixPath(path) });
  }

  /** The permissions of the socket's file, such as `0o660`. They hold before anyone can connect. */
  mode(mode: number): this {
    return this.with({ mode: checkInteger(mode, 'mode', 0, 0o777) });
  }

  /** How many connections may wait to be accepted. The default is 511. */
  backlog(backlog: number): this {
    return this.with({ backlog: checkBacklog(backlog) });
  }

  /** Listens with `server`, and resolves to it. The file is removed when the server closes. */
  listen<S extends Server>(server: S, options?: WaitOptions): Promise<S>;
  /** Listens with a new `net.Server`. */
  listen(options?: WaitOptions): Promise<Server>;
  listen(server: undefined, options?: WaitOptions): Promise<Server>;
  async listen(first?: unknown, second?: WaitOptions): Promise<Server> {
    this.#checkType(['stream'], 'listen', 'Node takes only streams; use listenOwned() or create()');
    const [server, options] = listenArguments(first, second);
    return this.#listenAs(options, server, laterToServer(server));
  }

  /** Does what `listen` does, and resolves to an `OwnedSocket`. The file is removed when that is closed or drained. */
  listenOwned(options?: WaitOptions): Promise<OwnedSocket<string>> {
    return this.#listenAs(options, undefined, (owned) => {
      owned.removeFileOnClose();
      return toServingSocket<string>(owned);
    });
  }

  /** Connects, waiting for room if the listener's backlog is full, and resolves to a `net.Socket`. */
  async connect(path: UnixAddress, options?: WaitOptions): Promise<Socket> {
    this.#checkType(['stream'], 'connect', 'Node takes only streams; use connectOwned()');
    return this.#connectAs(path, options, toStream);
  }

  /** Does what `connect` does, and resolves to an `OwnedSocket`. */
  connectOwned(path: UnixAddress, options?: WaitOptions): Promise<OwnedSocket<string>> {
    return this.#connectAs(path, options, OwnedSocket.wrap<string>);
  }

  /** Makes an `OwnedSocket` with the options set, bound if `bind` was called. */
  create(options?: WaitOptions): Promise<OwnedSocket<string>> {
    return cancellable(options, 'socket', (cancellation) =>
      runWaiting(openUnixSocket(this.plan, { handOver: OwnedSocket.wrap<string> }), cancellation),
    );
  }

  #checkType(types: readonly UnixType[], syscall: string, reason: string): void {
    if (!types.includes(this.plan.unixType ?? 'stream'))
      throw errors().refusal('EPROTOTYPE', syscall, reason);
  }

  #listenAs<T>(
    options: WaitOptions | undefined,
    server: Server | undefined,
    handOver: (owned: OwnedFd) => T | Promise<T>,
  ): Promise<T> {
    return cancellable(options, 'listen', (cancellation) => {
      this.#checkType(['stream', 'seqpacket'], 'listen', 'a datagram socket does not listen; use create()');
      if (server !== undefined) checkIdleServer(server);
      if (this.plan.local === undefined)
        throw invalidValue('A Unix listener needs a path: call bind() before listen()');
      checkUnixPlan(this.plan);
      return openServing('unix', this.plan, { server, open: openUnixSocket, handOver }, cancellation);
    });
  }

  #connectAs<T>(
    path: UnixAddress,
    options: WaitOptions | undefined,
    handOver: (owned: OwnedFd) => T,
  ): Promise<T> {
    return cancellable(options, 'connect', (cancellation) => {
      const peer = parseUnixPath(path);
      const connect = (owned: OwnedFd): Promise<void> => connectUnix(owned, peer, cancellation);
      return runWaiting(openUnixSocket(this.plan, { connect, handOver }), cancellation);
    });
  }
}

/** Starts describing a Unix listener or connection. */
export function unix(options: UnixBuilderOptions = {}): UnixBuilder {
  const { type = 'stream' } = checkKeys(options, 'options', ['type']);
  const unixType = checkChoice<UnixType>(type, 'type', ['stream', 'seqpacket', 'datagram']);
  return new UnixBuilder({ ...EMPTY_PLAN, unixType });
}
