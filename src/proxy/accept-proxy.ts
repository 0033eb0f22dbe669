import { type BlockList, Server, Socket } from 'node:net';
import { wrapMethod } from '../../native/node/patches.js';
import { checkPeerCanBeReplaced, isPrivate } from '../../native/node/preamble.js';
import { hasHandle } from '../../native/node/take-over.js';
import { RUNTIME, RUNTIME_TITLE } from '../../native/runtime.js';
import { errors } from '../../native/system.js';
import { checkKeys, invalidType } from '../../platforms/base/arguments.js';
import { parseTimeout } from '../sockets/cancellation.js';
import { DEFAULT_HEADER_TIMEOUT_MS, type ProxyGate, screen } from './gate.js';
import { proxyHeaderOf } from './header-of.js';
import { NodeConnection } from './node-connection.js';
import { TrustedPeers } from './trusted-peers.js';

/** Whose PROXY protocol headers a server believes. */
export interface AcceptProxyOptions {
  /** The proxies: subnets such as `'10.0.0.0/8'`, single IP addresses, and `'unix'` for the peers of a Unix socket. */
  readonly from: readonly string[];
  /** How long a proxy may take to send its header. The default is 5000. */
  readonly timeoutMs?: number | undefined;
}

// A server has one gate, also when another copy of the package has given it one for `run --accept-proxy`.
const GATE = Symbol.for('sockwright.proxyGate.1');

/** The function calls `admit` if and when the program is to get the connection. */
type GatedServer = Server & { [GATE]?: (socket: Socket, admit: () => void) => void };

export const acceptsProxy = (server: Server): boolean => GATE in server;

/** A program may give a server any stream as a connection, or one that has passed another server's gate. */
const mayHaveHeader = (connection: unknown): connection is Socket =>
  connection instanceof Socket &&
  hasHandle(connection) &&
  !('encrypted' in connection) &&
  !isPrivate(connection) &&
  !proxyHeaderOf(connection);

/** Node has held the list against the proxy. A client on it is closed without a word, as one that came directly is. */
function isBlocked({ blockList }: Server & { readonly blockList?: BlockList }, socket: Socket): boolean {
  const source = blockList && proxyHeaderOf(socket)?.source;
  return (
    typeof source === 'object' &&
    blockList?.check(source.address, source.family === 'IPv4' ? 'ipv4' : 'ipv6') === true
  );
}

/**
 * Has a server read a PROXY protocol header from each peer in `from`, before the program gets the connection. The
 * socket's `remoteAddress`, `remotePort` and `remoteFamily` are then the client's. A proxy that sends no valid header
 * in time is closed, and the server emits `'proxyError'`. Any other peer is an ordinary connection.
 */
export function acceptProxy<S extends Server>(server: S, options: AcceptProxyOptions): S {
  if (RUNTIME !== 'node')
    throw errors().refusal('ENOTSUP', 'accept', `${RUNTIME_TITLE} offers no way in before a server reads`);
  if (!(server instanceof Server))
    throw invalidType('server', 'a net.Server, such as http.createServer(app) gives', server);
  const { from, timeoutMs } = checkKeys(options ?? {}, 'options', ['from', 'timeoutMs']);
  const gate: ProxyGate<NodeConnection> = {
    peers: new TrustedPeers(from, 'from'),
    timeoutMs: parseTimeout(timeoutMs === undefined ? DEFAULT_HEADER_TIMEOUT_MS : timeoutMs, 'timeoutMs', 1),
    onRefused: (error, { socket }) => server.emit('proxyError', error, socket),
  };
  checkPeerCanBeReplaced();
  const gated: GatedServer = server;
  // Every connection passes here, whichever socket it was accepted from. HTTP and TLS begin in a listener of this event.
  if (!acceptsProxy(server))
    wrapMethod(server, 'emit', (self, emit, args) => {
      if (args[0] !== 'connection' || !mayHaveHeader(args[1])) return emit.apply(self, args);
      const socket = args[1];
      gated[GATE]?.(socket, () => (isBlocked(server, socket) ? socket.destroy() : emit.apply(self, args)));
      return true;
    });
  gated[GATE] = (socket, admit): void => screen(new NodeConnection(socket, admit), gate);
  return server;
}
