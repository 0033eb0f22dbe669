/** What an `OwnedSocket` says of itself. Nothing here changes the socket, or takes its pending error. */
import type { SocketRef } from '../../native/socket-ref.js';
import { platform } from '../../native/system.js';
import { joinHostAndPort, type SocketAddress } from '../../platforms/base/socket.js';
import { decodeAddress } from '../../platforms/codecs/address.js';
import { isListening } from './operations.js';
import type { OwnedFd } from './owned-fd.js';

/** `getpeername` forgets a peer that has reset. Linux still has it in an option. */
function lastPeerOf(socket: SocketRef): SocketAddress | undefined {
  const { headers } = platform();
  const option = headers.find('SO_PEERNAME');
  if (option === undefined || socket.kind !== 'tcp') return undefined;
  // The option refuses room for more than the address.
  const { size } = headers.struct(socket.family === 'ipv4' ? 'sockaddr_in' : 'sockaddr_in6');
  try {
    return decodeAddress(
      headers,
      socket.getBytes(headers.number('SOL_SOCKET'), option, size),
      socket.interfaces,
    );
  } catch {
    // A sandbox may lack it.
    return undefined;
  }
}

/** Where the kernel will not tell later, the peer of a new connection has to be noted now. */
export const peerToRemember = (socket: SocketRef): SocketAddress | undefined =>
  platform().headers.find('SO_PEERNAME') === undefined ? socket.remoteAddress() : undefined;

/** The peer as the program is to see it. It is `undefined` if there is none. */
export function peerOf(owned: OwnedFd): SocketAddress | undefined {
  const [socket, { role }] = [owned.borrow('getpeername'), owned];
  if (role.name !== 'connection') return socket.remoteAddress();
  const known = (role.hasPassedGate ? role.preamble?.source : undefined) ?? socket.remoteAddress();
  return known ?? (role.wasAccepted ? (role.peer ?? lastPeerOf(socket)) : undefined);
}

const textOf = (address: SocketAddress): string =>
  typeof address === 'string' ? address : joinHostAndPort(address.address, address.port);

function stateOf(owned: OwnedFd, local: SocketAddress): string {
  const socket = owned.borrow('getsockname');
  if (owned.tenant) return 'relayed';
  if (owned.connecting) return 'connecting';
  if (socket.remoteAddress() !== undefined) return 'connected';
  if (owned.role.name === 'connection') return 'disconnected';
  if (socket.type !== 'raw' && isListening(owned)) return 'listening';
  return (typeof local === 'string' ? local : local.port) ? 'bound' : 'unbound';
}

export function describeSocket(owned: OwnedFd): object {
  if (!owned.isOpen) return { state: 'closed' };
  const socket = owned.borrow('getsockname');
  const { family, type } = socket;
  try {
    const [local, remote] = [socket.localAddress(), peerOf(owned)];
    const state = stateOf(owned, local);
    const hasLocal = state !== 'unbound' && local !== '';
    return {
      family,
      type,
      state,
      ...(hasLocal && { local: textOf(local) }),
      ...(remote && { remote: textOf(remote) }),
    };
  } catch {
    // Some families have no addresses to ask for, and printing must not throw.
    return { family, type, state: 'open' };
  }
}
