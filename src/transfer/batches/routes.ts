/** Parsing an address costs more than sending a datagram to it, so each socket remembers its recent routes. */
import type { Route } from '../../../native/kernel.js';
import type { SocketRef } from '../../../native/socket-ref.js';
import { BoundedCache } from '../../../platforms/base/bounded-cache.js';
import { keyOf } from '../../sockets/address-key.js';
import { parseInterface, parseRoute, type RouteOptions } from '../../sockets/route.js';

export type RouteFinder = (datagram: RouteOptions) => Route | undefined;

type RouteCache = BoundedCache<string, Route | undefined>;

const MOST_REMEMBERED = 4096;
const remembered = new WeakMap<SocketRef, RouteCache>();

/** `undefined` for a route that should not be remembered. */
function keyOfRoute({ to, from, tos, ttl }: RouteOptions): string | undefined {
  const [toKey, fromKey] = [keyOf(to), keyOf(from)];
  if (toKey === undefined || fromKey === undefined) return undefined;
  if (tos === undefined && ttl === undefined) return `${toKey}|${fromKey}`;
  // Without `to`, the marks depend on the connected peer, which may change.
  const isLasting =
    to !== undefined && [tos, ttl].every((mark) => mark === undefined || typeof mark === 'number');
  return isLasting ? `${toKey}|${fromKey}|${tos}|${ttl}` : undefined;
}

/** For one batch. Equal routes come back as one object, which is how a run of them is told. */
export function routeFinder(socket: SocketRef): RouteFinder {
  const known: RouteCache = remembered.get(socket) ?? new BoundedCache(MOST_REMEMBERED);
  remembered.set(socket, known);

  function lookUp(datagram: RouteOptions, cache = known, prefix = ''): Route | undefined {
    const key = keyOfRoute(datagram);
    if (key === undefined) return parseRoute(datagram, socket);
    return cache.get(prefix + key) ?? cache.keep(prefix + key, parseRoute(datagram, socket));
  }

  // A name may be another interface's by the next batch, so routes are remembered by the index.
  let indexes: Map<unknown, number> | undefined;
  let passing: RouteCache | undefined;

  function lookUpWithInterface({ to, from, interface: chosen, tos, ttl }: RouteOptions): Route | undefined {
    indexes ??= new Map();
    const index = indexes.get(chosen) ?? parseInterface(chosen, socket);
    indexes.set(chosen, index);
    // What is left out comes from the socket's own addresses, which may change too.
    const cache =
      to !== undefined && from !== undefined ? known : (passing ??= new BoundedCache(MOST_REMEMBERED));
    return lookUp({ to, from, interface: index, tos, ttl }, cache, `${index}%`);
  }

  let last: RouteOptions = {};
  let lastRoute: Route | undefined;
  return (datagram) => {
    const { to, from, interface: chosen, tos, ttl } = datagram;
    if (
      to !== last.to ||
      from !== last.from ||
      chosen !== last.interface ||
      tos !== last.tos ||
      ttl !== last.ttl
    ) {
      lastRoute = chosen === undefined ? lookUp(datagram) : lookUpWithInterface(datagram);
      last = datagram;
    }
    return lastRoute;
  };
}
