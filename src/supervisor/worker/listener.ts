/** One listener of a worker, of any kind, from its claim to its close. */
import type { DatagramChanges } from '../../../native/node/cluster/datagram-changes.js';
import type { ListenerKind, PlainOptions } from '../../sockets/worker-link.js';
import type { Listener } from '../protocol.js';
import type { Endpoint, Source } from './endpoints.js';

interface Loan {
  readonly source: Source;
  stop: (() => void) | undefined;
}

export class WorkerListener {
  readonly id: number;
  readonly kind: ListenerKind;
  readonly name: string;
  readonly holder: Listener['holder'];
  /** The server that has claimed it, if one has. */
  claimant: object | undefined;
  /** Whether a socket has ever been lent to it. */
  hasBorrowed = false;
  /** What the program changes on its socket, if the supervisor holds that. */
  changes: DatagramChanges | undefined;
  readonly #loans = new Map<number, Loan>();
  #endpoint: Endpoint | undefined;
  #config: PlainOptions = {};

  constructor(id: number, kind: ListenerKind, name: string, holder: Listener['holder']) {
    this.id = id;
    this.kind = kind;
    this.name = name;
    this.holder = holder;
  }

  get endpoint(): Endpoint | undefined {
    return this.#endpoint;
  }

  /** The loans and the config go with the listener when it moves, as from an `OwnedSocket` to a server. */
  serveWith(endpoint: Endpoint | undefined): void {
    this.#endpoint = endpoint;
    endpoint?.setConfig(this.#config);
    for (const loan of this.#loans.values()) {
      loan.stop?.();
      loan.stop = endpoint?.takeFrom(loan.source);
    }
  }

  setConfig(config: PlainOptions): void {
    this.#config = config;
    this.#endpoint?.setConfig(config);
  }

  borrow(slot: number, source: Source): void {
    this.giveBack(slot);
    this.hasBorrowed = true;
    this.#loans.set(slot, { source, stop: this.#endpoint?.takeFrom(source) });
  }

  giveBack(slot: number): void {
    const loan = this.#loans.get(slot);
    loan?.stop?.();
    loan?.source.handle.close();
    this.#loans.delete(slot);
  }

  /** For a worker that leaves. At a stop, no one else would come for what is queued. */
  takeQueues(): void {
    for (const { source } of this.#loans.values()) this.#endpoint?.takeQueue?.(source);
  }

  giveAllBack(): void {
    for (const slot of this.#loans.keys()) this.giveBack(slot);
  }
}
