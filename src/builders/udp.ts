import type { Socket as DatagramSocket } from 'node:dgram';
import type { AddressInfo } from 'node:net';
import type { Address } from '../sockets/address.js';
import { cancellable, type WaitOptions } from '../sockets/cancellation.js';
import { ANY_ADDRESS, openIpSocket, resolveLocal } from '../sockets/open/bound.js';
import type { IpPlan } from '../sockets/open/plan.js';
import type { OwnedFd } from '../sockets/owned-fd.js';
import type { OwnedSocket } from '../sockets/owned-socket.js';
import type { ConnectOptions } from '../sockets/resolve.js';
import { toDatagram } from '../sockets/to-node.js';
import type { OptionMethods } from './builder.js';
import { firstPlan, IpBuilder, type IpBuilderOptions } from './ip-builder.js';
import { openServing, toServingSocket } from './serving.js';

/** Has a method for each option that can be set on a UDP socket. */
export interface UdpBuilder extends OptionMethods<'udp', UdpBuilder> {}

/** Describes a UDP socket. Each setter returns a new builder, so one can serve as a template. */
export class UdpBuilder extends IpBuilder<'udp'> {
  static {
    this.addOptionMethods('udp');
  }

  /** @internal */
  protected get type(): 'datagram' {
    return 'datagram';
  }

  /** @internal */
  protected override get connectingPlan(): IpPlan {
    return this.#boundPlan;
  }

  /** Resolves to a `dgram.Socket`, bound to a free port if `bind` was not called. */
  open(options?: WaitOptions): Promise<DatagramSocket> {
    return this.#openAs(options, toDatagram);
  }

  /** Does what `open` does, and resolves to an `OwnedSocket`. */
  openOwned(options?: WaitOptions): Promise<OwnedSocket<AddressInfo>> {
    return this.#openAs(options, toServingSocket<AddressInfo>);
  }

  /** Resolves to a `dgram.Socket` that sends to `address`, and receives from it alone. */
  connect(address: Address | readonly Address[], options?: ConnectOptions): Promise<DatagramSocket> {
    return this.connectAs(address, options, toDatagram);
  }

  get #boundPlan(): IpPlan {
    return { ...this.plan, local: this.plan.local ?? ANY_ADDRESS };
  }

  #openAs<T>(options: WaitOptions | undefined, handOver: (owned: OwnedFd) => T | Promise<T>): Promise<T> {
    return cancellable(options, 'bind', async (cancellation) =>
      openServing(
        'udp',
        await resolveLocal(this.#boundPlan, cancellation),
        { open: (plan, purpose) => openIpSocket(plan, { ...purpose, type: 'datagram' }), handOver },
        cancellation,
      ),
    );
  }
}

/** Starts describing a UDP socket. */
export function udp(options: IpBuilderOptions = {}): UdpBuilder {
  return new UdpBuilder(firstPlan(options));
}
