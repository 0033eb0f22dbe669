/**
 * A supervised worker's listener has a socket that other workers had before it, and will have after it. So the preload
 * has to hear of what the program changes there. A bundled program has its own copy of this package, hence the symbol.
 */
import type { SocketRef } from '../../native/socket-ref.js';
import type { SocketAddress } from '../../platforms/base/socket.js';
import type { Membership } from '../../platforms/bindings/membership.js';

export interface HeldSocket {
  /** The program has set this option. */
  noteOption(name: string): void;
  /** Whether the program itself has this membership, whatever other workers have given the socket. */
  isMember(membership: Membership): boolean;
  /** The supervisor takes a membership off the socket once no worker has it. */
  noteMembership(membership: Membership, isMember: boolean): void;
}

export type FindHeldSocket = (kind: string, address: SocketAddress) => HeldSocket | undefined;

export const FIND_HELD_SOCKET = Symbol.for('sockwright.findHeldSocket.1');

/** `undefined` unless the supervisor holds this socket. */
export function heldSocketOf(socket: SocketRef): HeldSocket | undefined {
  const find = (globalThis as { [FIND_HELD_SOCKET]?: FindHeldSocket })[FIND_HELD_SOCKET];
  if (!find || (socket.kind !== 'tcp' && socket.kind !== 'udp')) return undefined;
  try {
    const held = find(socket.kind, socket.localAddress());
    // A connection may have the address of its listener.
    return held && (socket.kind === 'udp' || socket.remoteAddress() === undefined) ? held : undefined;
  } catch {
    // Windows tells no address of a socket that is not bound.
    return undefined;
  }
}
