/** How a builder comes by a socket that serves: from the supervisor if it holds the address, and else by opening one. */
import type { Server } from 'node:net';
import type { SocketAddress } from '../../platforms/base/socket.js';
import type { Cancellation } from '../sockets/cancellation.js';
import { handOverOrClose } from '../sockets/open/open-socket.js';
import type { IpPlan, UnixPlan } from '../sockets/open/plan.js';
import { runWaiting, type Steps } from '../sockets/open/steps.js';
import { claimOwned, linkFor, serveListener } from '../sockets/open/supervised.js';
import type { OwnedFd } from '../sockets/owned-fd.js';
import { OwnedSocket } from '../sockets/owned-socket.js';
import type { ListenerKind } from '../sockets/worker-link.js';

export async function openServing<T, P extends IpPlan | UnixPlan>(
  kind: ListenerKind,
  plan: P,
  {
    server,
    open,
    handOver,
  }: {
    readonly server?: Server;
    readonly open: (
      plan: P,
      purpose: { readonly listens: boolean; readonly handOver: (owned: OwnedFd) => T },
    ) => Steps<T>;
    readonly handOver: (owned: OwnedFd) => T;
  },
  cancellation: Cancellation,
): Promise<Awaited<T>> {
  const link = linkFor(plan);
  if (!link) return await runWaiting(open(plan, { listens: kind !== 'udp', handOver }), cancellation);
  return await handOverOrClose(
    await claimOwned(link, kind, plan, server, cancellation),
    cancellation,
    handOver,
  );
}

/** The hand-over of a socket that serves to an `OwnedSocket`. */
export function toServingSocket<Addr extends SocketAddress>(owned: OwnedFd): OwnedSocket<Addr> {
  serveListener(owned);
  return OwnedSocket.wrap(owned);
}
