/** Tells the supervisor what the program changes on its sockets, so that it can undo that when this worker has gone. */
import type { DatagramChanges } from '../../../native/node/cluster/datagram-changes.js';
import type { SocketAddress } from '../../../platforms/base/socket.js';
import type { Membership } from '../../../platforms/bindings/membership.js';
import { FIND_HELD_SOCKET, type FindHeldSocket, type HeldSocket } from '../../options/held-socket.js';
import type { ListenerKind } from '../../sockets/worker-link.js';
import { boundAddressName, type Send, type SocketChange } from '../protocol.js';

class Changes implements HeldSocket, DatagramChanges {
  readonly #memberships: Membership[] = [];
  readonly #tell: (change: SocketChange, isMade?: boolean) => void;

  constructor(tell: (change: SocketChange, isMade?: boolean) => void) {
    this.#tell = tell;
  }

  noteOption(name: string): void {
    this.#tell({ kind: 'option', name });
  }

  notePeer(): void {
    this.#tell({ kind: 'peer' });
  }

  isMember(membership: Membership): boolean {
    return this.#indexOf(membership) >= 0;
  }

  noteMembership(given: Membership, isMember: boolean): void {
    if (isMember) this.#memberships.push(given);
    const [membership = given] = isMember ? [] : this.#memberships.splice(this.#indexOf(given), 1);
    this.#tell({ kind: 'membership', membership }, isMember);
  }

  /** As in the kernel, a membership that names no interface matches one on any. */
  #indexOf({ group, source, interface: where }: Membership): number {
    return this.#memberships.findIndex(
      (known) =>
        known.group.toLowerCase() === group.toLowerCase() &&
        known.source === source &&
        (known.interface === where || !known.interface || !where),
    );
  }
}

export class HeldSockets {
  /** By the name of the address. */
  readonly #all = new Map<string, { readonly id: number; readonly changes: Changes }>();
  readonly #send: Send;

  constructor(send: Send) {
    this.#send = send;
    const find: FindHeldSocket = (kind, address) =>
      this.#all.get(boundAddressName(kind as ListenerKind, address))?.changes;
    Object.defineProperty(globalThis, FIND_HELD_SOCKET, { value: find });
  }

  /** For a listener that has been granted the socket on this address. */
  add(id: number, kind: ListenerKind, address: SocketAddress): DatagramChanges {
    const changes = new Changes((change, isMade = true) =>
      this.#send({ type: 'changed', id, change, isMade }),
    );
    this.#all.set(boundAddressName(kind, address), { id, changes });
    return changes;
  }

  /** The number of the TCP listener that a connection with this local address has come through. */
  listenerAt({ address, port }: { readonly address: string; readonly port: number }): number | undefined {
    const on = (host: string): number | undefined =>
      this.#all.get(boundAddressName('tcp', { address: host, family: '', port }))?.id;
    return address === undefined ? undefined : (on(address) ?? on(address.includes(':') ? '::' : '0.0.0.0'));
  }

  forget(id: number): void {
    for (const [name, held] of this.#all) if (held.id === id) this.#all.delete(name);
  }
}
