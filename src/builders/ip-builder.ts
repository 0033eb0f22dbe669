import type { AddressInfo } from 'node:net';
import { checkChoice, checkCString, checkKeys, invalidValue } from '../../platforms/base/arguments.js';
import type { IpFamily, IpType } from '../../platforms/base/socket.js';
import { checkDescriptor } from '../options/target.js';
import { openGroup, type SocketGroup } from '../sharing/group.js';
import { type Address, checkOneAddress, type HostAndPort, parseAddress } from '../sockets/address.js';
import { cancellable, type Cancellation, type WaitOptions } from '../sockets/cancellation.js';
import { ambientPlan } from '../sockets/open/ambient.js';
import { openIpSocket, resolveLocal } from '../sockets/open/bound.js';
import { openIpConnection } from '../sockets/open/connected.js';
import { EMPTY_PLAN, type IpPlan, mergePlans } from '../sockets/open/plan.js';
import { runWaiting } from '../sockets/open/steps.js';
import type { OwnedFd } from '../sockets/owned-fd.js';
import { OwnedSocket } from '../sockets/owned-socket.js';
import { parsePeer } from '../sockets/peers.js';
import { CONNECT_KEYS, type ConnectOptions, lookupIn } from '../sockets/resolve.js';
import { Builder } from './builder.js';
import { toServingSocket } from './serving.js';

const MOST_PATH_BYTES = 4095;

/** The argument of `tcp()` and `udp()`. */
export interface IpBuilderOptions {
  /** By default the address decides. With no host it is dual-stack for a TCP listener, and IPv4 otherwise. */
  readonly family?: IpFamily | undefined;
}

export function firstPlan(options: IpBuilderOptions): IpPlan {
  const { family } = checkKeys(options, 'options', ['family']);
  return family === undefined
    ? EMPTY_PLAN
    : { ...EMPTY_PLAN, family: checkChoice<IpFamily>(family, 'family', ['ipv4', 'ipv6']) };
}

export abstract class IpBuilder<Kind extends 'tcp' | 'udp'> extends Builder<Kind, HostAndPort> {
  /** @internal */
  protected abstract get type(): IpType;

  /** @internal */
  protected get connectingPlan(): IpPlan {
    return this.plan;
  }

  /** The local address, such as `'0.0.0.0:8888'`, `'[::1]:0'` or `8080`. */
  bind(address: Address): this;
  bind(address: Address, ...extra: unknown[]): this {
    checkOneAddress(extra);
    return this.with({ local: parseAddress(address) });
  }

  /**
   * Opens the socket in another network namespace, given as a path such as `'/run/netns/blue'`, or as a descriptor that
   * stays open while the builder is in use. It needs Linux and `CAP_SYS_ADMIN`. Host names are resolved in the caller's.
   */
  namespace(namespace: string | number): this {
    return this.with({
      namespace:
        typeof namespace === 'number'
          ? checkDescriptor(namespace)
          : checkCString(namespace, 'namespace', MOST_PATH_BYTES),
    });
  }

  /** Makes an `OwnedSocket` with the options set, bound if `bind` was called. */
  create(options?: WaitOptions): Promise<OwnedSocket<AddressInfo>> {
    return cancellable(options, 'socket', async (cancellation) => {
      const plan = await resolveLocal(this.plan, cancellation);
      // A UDP socket on a fixed port is a server as soon as it is bound.
      const serves = this.type === 'datagram' && plan.local?.port;
      const handOver = serves ? toServingSocket<AddressInfo> : OwnedSocket.wrap<AddressInfo>;
      return runWaiting(openIpSocket(plan, { type: this.type, handOver }), cancellation);
    });
  }

  /** Does what `connect` does, and resolves to an `OwnedSocket`. */
  connectOwned(
    address: Address | readonly Address[],
    options?: ConnectOptions,
  ): Promise<OwnedSocket<AddressInfo>> {
    return this.connectAs(address, options, OwnedSocket.wrap<AddressInfo>);
  }

  /** @internal */
  protected connectAs<T>(
    address: Address | readonly Address[],
    options: ConnectOptions | undefined,
    handOver: (owned: OwnedFd) => T | Promise<T>,
  ): Promise<T> {
    const work = (cancellation: Cancellation): Promise<T | Promise<T>> => {
      const remotes = Array.isArray(address) ? Array.from(address, parsePeer) : [parsePeer(address)];
      if (remotes.length === 0) throw invalidValue('The list of addresses to connect to is empty');
      const targets = remotes.map((remote) => ({
        remote,
        plan: this.#withAmbient(this.connectingPlan, 'connect', remote.port),
      }));
      return openIpConnection(targets, this.type, lookupIn(options), handOver, cancellation);
    };
    return cancellable(options, 'connect', work, CONNECT_KEYS) as Promise<T>;
  }

  /**
   * Opens `size` sockets that share the address, with `reusePort`, and listening if they are TCP. It rejects with
   * `EADDRINUSE` if anything already listens there.
   */
  group(size: number, options?: WaitOptions): Promise<SocketGroup> {
    return cancellable(options, 'bind', (cancellation) =>
      openGroup(this.#withAmbient(this.plan, 'listen', this.plan.local?.port), this.type, size, cancellation),
    );
  }

  #withAmbient(plan: IpPlan, direction: 'listen' | 'connect', port: number | undefined): IpPlan {
    return this.type === 'stream' ? mergePlans(ambientPlan(direction, port), plan) : plan;
  }
}
