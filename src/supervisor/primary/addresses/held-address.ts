/** One address that the supervisor holds, of any kind, with the workers that listen on it. */
import type { OwnedFd } from '../../../sockets/owned-fd.js';
import type { WorkerProcess } from '../worker-process.js';
import { Balancer } from './balancer.js';
import type { Hold } from './hold.js';
import { Lender } from './lender.js';
import { ProgramChanges } from './program-changes.js';
import type { QueueWatcher } from './queue-watcher.js';
import type { SharedSockets } from './shared-sockets.js';
import { Turns } from './turns.js';

export interface AddressHost {
  readonly queues: QueueWatcher;
  /** As it was given. */
  readonly stallMs: number | null | undefined;
  /** No more connections are moved on this address, because this worker does not keep those that it is sent. */
  onBalancingStopped(name: string, worker: WorkerProcess): void;
}

export class HeldAddress {
  readonly name: string;
  readonly sockets: SharedSockets;
  readonly holds = new Set<Hold>();
  readonly lender: Lender;
  readonly balancer: Balancer<Hold> | undefined;
  readonly changes: ProgramChanges;
  readonly turns: Turns | undefined;
  /** The first worker's TLS ticket keys, for all the others. */
  serverData: unknown;
  readonly #queues: QueueWatcher;
  readonly #unwatchers: (() => void)[] = [];

  constructor(name: string, sockets: SharedSockets, host: AddressHost) {
    this.name = name;
    this.sockets = sockets;
    this.#queues = host.queues;
    this.changes = new ProgramChanges(sockets);
    this.lender = new Lender(sockets, this.holds, host.stallMs);
    this.turns = sockets.isTakenByTurns ? new Turns(sockets.socketFor(0)) : undefined;
    const balances = sockets.kind === 'tcp' && sockets.sharing === 'group' && sockets.spread.by === 'load';
    if (!balances) return;
    this.balancer = new Balancer({
      members: () => {
        const serving = this.lender.takers.filter(({ slot }) => slot < sockets.spread.slots);
        return [...new Map(serving.map((hold) => [hold.slot, hold])).values()];
      },
      steer: (weights) => sockets.setWeights(weights),
      onStop: ({ worker }) => host.onBalancingStopped(name, worker),
    });
  }

  /** The socket of a slot. It is opened, and watched from then on, if the slot is new. */
  socketFor(slot: number): OwnedFd {
    try {
      return this.sockets.socketFor(slot);
    } finally {
      const { all } = this.sockets;
      while (this.#unwatchers.length < all.length) {
        const index = this.#unwatchers.length;
        this.#unwatchers.push(this.#queues.watch(all[index] as OwnedFd, () => this.lender.attend(index)));
      }
    }
  }

  /** For after any change to its holds, or to their workers. */
  review(): void {
    this.changes.review();
    this.lender.review();
    this.balancer?.review();
    this.turns?.review(this.holds);
  }

  close(): void {
    for (const unwatch of this.#unwatchers) unwatch();
    this.lender.close();
    this.balancer?.close();
    this.turns?.close();
    this.sockets.close();
  }
}
