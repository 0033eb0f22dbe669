import { AsyncResource } from 'node:async_hooks';
import { Server, Socket } from 'node:net';
import { wrapMethod } from '../../native/node/patches.js';
import { isPrivate } from '../../native/node/preamble.js';
import { hasHandle, isTcp } from '../../native/node/take-over.js';
import { RUNTIME, RUNTIME_TITLE } from '../../native/runtime.js';
import { errors } from '../../native/system.js';
import { checkKeys, checkNoMore, invalidType } from '../../platforms/base/arguments.js';
import { checkTimeout } from '../sockets/cancellation.js';
import { DEFAULT_HEADER_TIMEOUT_MS } from './header.js';
import { proxyHeaderOf } from './header-of.js';
import { HeaderWait } from './header-wait.js';
import { TrustedPeers } from './trusted-peers.js';

/** Whose PROXY protocol headers a server believes. */
export interface AcceptProxyOptions {
  /** The proxies: subnets such as `'10.0.0.0/8'`, single IP addresses, and `'unix'` for the peers of a Unix socket. */
  readonly from: readonly string[];
  /** How long a proxy may take to send its header. The default is 5000. */
  readonly timeoutMs?: number | undefined;
}

/** Calls `admit` if and when the program is to get the connection. */
type Gate = (socket: Socket, admit: () => void) => void;

// A server has one gate, also when another copy of the package has given it one for `run --accept-proxy`.
const GATE = Symbol.for('sockwright.proxyGate.1');

type GatedServer = Server & { [GATE]?: Gate };

export const acceptsProxy = (server: Server): boolean => GATE in server;

/** A program may give a server any stream as a connection, or one that has passed another server's gate. */
const mayHaveHeader = (connection: unknown): connection is Socket =>
  connection instanceof Socket &&
  hasHandle(connection) &&
  !('encrypted' in connection) &&
  !isPrivate(connection) &&
  !proxyHeaderOf(connection);

function gateOf(server: Server, peers: TrustedPeers, timeoutMs: number): Gate {
  return (socket, admit) => {
    if (isTcp(socket)) {
      const ip = socket.remoteAddress;
      // The peer has reset already. It may have been a proxy, whose header must not reach the program as data.
      if (ip === undefined) return void socket.destroy();
      if (!peers.hasIp(ip)) return admit();
    } else if (!peers.hasUnix) return admit();
    // The program's handlers run in the async context that they would have had without the wait.
    const context = new AsyncResource('PROXYHEADER');
    new HeaderWait(socket, timeoutMs, {
      onHeader: () => context.runInAsyncScope(admit),
      onFailure: (error) => server.emit('proxyError', error, socket),
    }).start();
  };
}

/**
 * Has a server read a PROXY protocol header from each peer in `from`, before the program gets the connection. The
 * socket's `remoteAddress`, `remotePort` and `remoteFamily` are then the client's. A proxy that sends no valid header
 * in time is closed, and the server emits `'proxyError'`. Any other peer is an ordinary connection.
 */
export function acceptProxy<S extends Server>(server: S, options: AcceptProxyOptions): S;
export function acceptProxy(server: GatedServer, options: unknown, ...extra: unknown[]): Server {
  if (RUNTIME !== 'node')
    throw errors().refusal('ENOTSUP', 'accept', `${RUNTIME_TITLE} offers no way in before a server reads`);
  if (!(server instanceof Server))
    throw invalidType('server', 'a net.Server, such as http.createServer(app) gives', server);
  checkNoMore(extra, 'acceptProxy() takes a server and options');
  const { from, timeoutMs } = checkKeys(options ?? {}, 'options', ['from', 'timeoutMs']);
  const peers = new TrustedPeers(from, 'from');
  const gate = gateOf(server, peers, checkTimeout(timeoutMs, 'timeoutMs', 1) ?? DEFAULT_HEADER_TIMEOUT_MS);
  // Every connection passes here, whichever socket it was accepted from. HTTP and TLS begin in a listener of this event.
  if (!acceptsProxy(server))
    wrapMethod(server, 'emit', (self, emit, args) => {
      if (args[0] !== 'connection' || !mayHaveHeader(args[1])) return emit.apply(self, args);
      server[GATE]?.(args[1], () => emit.apply(self, args));
      return true;
    });
  server[GATE] = gate;
  return server;
}
