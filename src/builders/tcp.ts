import type { AddressInfo, Server, Socket } from 'node:net';
import { checkBoolean } from '../../platforms/base/arguments.js';
import type { Address } from '../sockets/address.js';
import { cancellable, type WaitOptions } from '../sockets/cancellation.js';
import { ambientPlan } from '../sockets/open/ambient.js';
import { openTcpListener, resolveLocal } from '../sockets/open/bound.js';
import { mergePlans } from '../sockets/open/plan.js';
import { checkBacklog } from '../sockets/operations.js';
import type { OwnedFd } from '../sockets/owned-fd.js';
import type { OwnedSocket } from '../sockets/owned-socket.js';
import type { ConnectOptions } from '../sockets/resolve.js';
import { checkIdleServer, laterToServer, toStream } from '../sockets/to-node.js';
import { listenArguments, type OptionMethods } from './builder.js';
import { firstPlan, IpBuilder, type IpBuilderOptions } from './ip-builder.js';
import { openServing, toServingSocket } from './serving.js';

/** Has a method for each option that can be set on a TCP socket. */
export interface TcpBuilder extends OptionMethods<'tcp', TcpBuilder> {}

/** Describes a TCP socket. Each setter returns a new builder, so one can serve as a template. */
export class TcpBuilder extends IpBuilder<'tcp'> {
  static {
    this.addOptionMethods('tcp');
  }

  /** @internal */
  protected get type(): 'stream' {
    return 'stream';
  }

  /** How many connections may wait to be accepted. The default is 511. */
  backlog(backlog: number): this {
    return this.with({ backlog: checkBacklog(backlog) });
  }

  /**
   * Uses Multipath TCP, which falls back to plain TCP with a peer that lacks it. Opening the socket is `ENOTSUP` unless
   * `supports('multipath')`.
   */
  multipath(isOn = true): this {
    return this.with({ multipath: checkBoolean(isOn, 'multipath') });
  }

  /**
   * Listens with `server`, and resolves to it. It binds in this process, also inside a cluster worker. Under
   * `supervise`, a listener on a fixed port gets its slot's socket instead.
   */
  listen<S extends Server>(server: S, options?: WaitOptions): Promise<S>;
  /** Listens with a new `net.Server`. */
  listen(options?: WaitOptions): Promise<Server>;
  listen(server: undefined, options?: WaitOptions): Promise<Server>;
  listen(first?: unknown, second?: WaitOptions): Promise<Server> {
    const [server, options] = listenArguments(first, second);
    return this.#listenAs(options, server, laterToServer(server));
  }

  /** Does what `listen` does, and resolves to an `OwnedSocket`. */
  listenOwned(options?: WaitOptions): Promise<OwnedSocket<AddressInfo>> {
    return this.#listenAs(options, undefined, toServingSocket<AddressInfo>);
  }

  /** Connects, trying each address of a list or of a name, and resolves to a `net.Socket`. */
  connect(address: Address | readonly Address[], options?: ConnectOptions): Promise<Socket> {
    return this.connectAs(address, options, toStream);
  }

  #listenAs<T>(
    options: WaitOptions | undefined,
    server: Server | undefined,
    handOver: (owned: OwnedFd) => T | Promise<T>,
  ): Promise<T> {
    return cancellable(options, 'listen', async (cancellation) => {
      if (server !== undefined) checkIdleServer(server);
      const ambient = ambientPlan('listen', this.plan.local?.port);
      const plan = await resolveLocal(mergePlans(ambient, this.plan), cancellation);
      return openServing('tcp', plan, { server, open: openTcpListener, handOver }, cancellation);
    });
  }
}

/** Starts describing a TCP listener or connection. */
export function tcp(options: IpBuilderOptions = {}): TcpBuilder {
  return new TcpBuilder(firstPlan(options));
}
