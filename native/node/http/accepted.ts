/** Finds a server's open connections, of which Node keeps only a count, so that nothing is paid before a drain. */
import { type Server, Socket } from 'node:net';
import { setRealImmediate } from '../../readiness/timers.js';
import { findSymbol } from '../handles.js';
import { rawSocketOf } from './layers.js';

interface ConnectionList {
  all(): { readonly socket?: unknown }[];
}

function serverField<T>(server: Server, description: string): T | undefined {
  const symbol = findSymbol(server, description);
  return symbol && (server as unknown as Record<symbol, T>)[symbol];
}

/** A socket's `server` changes when it is handed on to an HTTP server. This field does not. */
export const acceptorOf = (socket: Socket): Server | undefined =>
  (socket as { _server?: Server | null })._server ?? undefined;

export const connectionCountOf = (server: Server): number =>
  (server as { _connections?: number })._connections ?? 0;

/** It is kept for one turn of the loop, so that draining many servers walks the thread's handles once. */
let acceptedBy: Map<Server, Socket[]> | undefined;

function walkHandles(): Map<Server, Socket[]> {
  if (!acceptedBy) setRealImmediate(() => (acceptedBy = undefined)).unref();
  acceptedBy = new Map();
  for (const owner of (process as { _getActiveHandles?(): unknown[] })._getActiveHandles?.() ?? []) {
    if (!(owner instanceof Socket)) continue;
    const server = acceptorOf(owner);
    if (server && !acceptedBy.get(server)?.push(owner)) acceptedBy.set(server, [owner]);
  }
  return acceptedBy;
}

/**
 * The raw sockets that the server accepted, whoever serves them now, and those that it serves as HTTP/1. It misses
 * one that has been unref'd, unless that is of the second kind.
 */
export function socketsOf(server: Server): Socket[] {
  const served = (serverField<ConnectionList>(server, 'http.server.connections')?.all() ?? []).flatMap(
    ({ socket }) => (socket instanceof Socket ? [rawSocketOf(socket)] : []),
  );
  const together = (accepted: Socket[] = []): Socket[] =>
    [...new Set([...served, ...accepted])].filter((socket) => !socket.destroyed);
  const known = together(acceptedBy?.get(server));
  const ownCount = known.filter((socket) => acceptorOf(socket) === server).length;
  return ownCount >= connectionCountOf(server) ? known : together(walkHandles().get(server));
}

/** The timer that enforces an HTTP server's request timeouts, which its own `close` would have stopped. */
export function stopTimeoutChecks(server: Server): void {
  clearInterval(serverField<NodeJS.Timeout>(server, 'http.server.connectionsCheckingInterval'));
}

/** Calls off a `listen` that is still looking its host up or waiting for its socket, as `close` does. */
export function cancelPendingListen(server: Server): void {
  const internals = server as { _listeningId?: number };
  if (internals._listeningId !== undefined) internals._listeningId++;
}
