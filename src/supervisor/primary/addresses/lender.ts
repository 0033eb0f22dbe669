/**
 * Decides which worker takes from which socket of one address. A ready worker takes from its own slot's. Nothing waits
 * for a worker that is stalled, crashed, starting or gone, because that slot's socket is lent to others meanwhile.
 */
import type { OwnedFd } from '../../../sockets/owned-fd.js';
import type { Phase } from '../worker-process.js';
import type { Hold } from './hold.js';
import type { SharedSockets } from './shared-sockets.js';

/** Several share a stalled worker's connections. Clients and flows that are to stay on one worker move to one. */
const MOST_BORROWERS = 3;
/** A worker or this process was out of descriptors. */
const RETRY_MS = 100;

export class Lender {
  readonly #sockets: SharedSockets;
  readonly #holds: ReadonlySet<Hold>;
  readonly #stallMs: number | null | undefined;
  #retryTimer: NodeJS.Timeout | undefined;
  #turn = 0;

  constructor(sockets: SharedSockets, holds: ReadonlySet<Hold>, stallMs: number | null | undefined) {
    this.#sockets = sockets;
    this.#holds = holds;
    this.#stallMs = stallMs;
  }

  /** Those that may take anything. A worker that is not ready, or stands by, may only if there is no better one. */
  get takers(): Hold[] {
    const open = [...this.#holds].filter(({ isOpen }) => isOpen);
    const inPhase = (wanted: Phase): Hold[] => open.filter(({ worker }) => worker.phase === wanted);
    return [inPhase('serving'), inPhase('standby')].find(({ length }) => length > 0) ?? inPhase('starting');
  }

  /** Lends each taker its own slot's socket, and recalls every loan that is no longer needed. */
  review(): void {
    const takers = new Set(this.takers);
    const served = new Set<number>();
    for (const hold of takers) {
      for (const own of this.#sockets.indexesFor(hold.slot)) {
        if (!hold.loans.has(own)) this.#lend(hold, own);
        else if (hold.loans.get(own) === 'confirmed' && !hold.isStalled) served.add(own);
      }
    }
    for (const hold of this.#holds) {
      // A worker that leaves gives everything back by itself.
      if (!hold.isOpen) continue;
      const own = this.#sockets.indexesFor(hold.slot);
      for (const index of hold.loans.keys()) {
        if (takers.has(hold) && (own.includes(index) || !served.has(index))) continue;
        hold.loans.delete(index);
        hold.worker.send({ type: 'recall', id: hold.id, slot: index });
      }
    }
  }

  onBorrowed(hold: Hold, index: number, hasArrived: boolean): void {
    this.#sockets.restoreReuse();
    if (!hold.loans.has(index)) return;
    if (hasArrived) hold.loans.set(index, 'confirmed');
    else this.#retryLater(hold, index);
    this.review();
  }

  /** Something waits at this socket. */
  attend(index: number): void {
    const now = performance.now();
    const { takers } = this;
    const onQueue = takers.filter(({ loans }) => loans.has(index));
    // Each of them is asked, and one whose socket is still on its way has to answer like the others.
    if (onQueue.filter(({ worker }) => worker.pulse.check()).length > 0) return;
    if (!this.#mayLend(index, onQueue.length > 0)) return;
    const others = takers.filter(
      ({ loans, worker, retryAt }) => !loans.has(index) && !worker.pulse.isHoldingUp && retryAt <= now,
    );
    for (let lent = 0; lent < Math.min(others.length, this.#hasAffinity ? 1 : MOST_BORROWERS); lent++) {
      const borrower = others[this.#turn++ % others.length] as Hold;
      this.#lend(borrower, index);
      borrower.worker.pulse.check();
    }
  }

  close(): void {
    clearTimeout(this.#retryTimer);
  }

  /** Whether the user has chosen that a client or a flow stays with one worker. */
  get #hasAffinity(): boolean {
    const { kind, sharing, spread } = this.#sockets;
    return sharing === 'group' && (kind === 'udp' || spread.by === 'client');
  }

  /** `isStalled` says that the socket has a worker, which is silent. Otherwise it has none. */
  #mayLend(index: number, isStalled: boolean): boolean {
    if (index >= this.#sockets.spread.slots) return true;
    // With lending switched off, clients wait even for a worker that is being restarted.
    if (this.#stallMs === null) return ![...this.#holds].some(({ slot }) => slot === index);
    return !isStalled || this.#stallMs !== undefined || !this.#hasAffinity;
  }

  #lend(hold: Hold, index: number): void {
    if (hold.retryAt > performance.now()) return this.#reviewLater();
    try {
      const { fd } = (this.#sockets.all[index] as OwnedFd).borrow('dup');
      const { backlog, isTakenByTurns: byTurns } = this.#sockets;
      hold.worker.send({ type: 'lend', id: hold.id, slot: index, backlog, byTurns }, fd);
      hold.loans.set(index, 'sent');
    } catch {
      this.#retryLater(hold, index);
    }
  }

  #retryLater(hold: Hold, index: number): void {
    hold.loans.delete(index);
    hold.retryAt = performance.now() + RETRY_MS;
    this.#reviewLater();
  }

  #reviewLater(): void {
    this.#retryTimer ??= setTimeout(() => {
      this.#retryTimer = undefined;
      this.review();
    }, RETRY_MS).unref();
  }
}
