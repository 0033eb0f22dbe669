/** Where a connection's header is kept once it has been read. */
import { Socket } from 'node:net';
import { rawSocketOf } from '../../native/node/http/layers.js';
import { preambleOf } from '../../native/node/preamble.js';
import { invalidType } from '../../platforms/base/arguments.js';
import { OwnedSocket } from '../sockets/owned-socket.js';
import type { ProxyHeader } from './header.js';

/** The PROXY protocol header that `acceptProxy` or `readProxyHeader` has read from this connection, if there was one. */
export function proxyHeaderOf(socket: Socket | OwnedSocket): ProxyHeader | undefined {
  if (socket instanceof Socket) return preambleOf(rawSocketOf(socket)) as ProxyHeader | undefined;
  if (socket instanceof OwnedSocket) {
    const { role } = OwnedSocket.unwrap(socket);
    return role.name === 'connection' ? (role.preamble as ProxyHeader | undefined) : undefined;
  }
  throw invalidType('socket', "a net.Socket, such as a request's socket, or an OwnedSocket", socket);
}
