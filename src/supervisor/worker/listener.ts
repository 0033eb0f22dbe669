/** One listener of a worker, of any kind, from its claim or its own bind to its close. */
import type { DatagramChanges } from '../../../native/node/cluster/datagram-changes.js';
import { beforeHandleCloses, holdBack } from '../../../native/node/taking.js';
import type { Handle } from '../../../native/readiness/uv-handles.js';
import type { Draining } from '../../sharing/drain/draining.js';
import { drainOnceQuiet, drainUntilQuiet } from '../../sharing/drain/quiet.js';
import { drainReceiver } from '../../sharing/drain/receiver.js';
import { drainServer } from '../../sharing/drain/server.js';
import type { LentSocket, PlainOptions, Receiver, WorkerListenerView } from '../../sockets/worker-link.js';
import type { Listener } from '../protocol.js';

export interface ListenerObserver {
  /** It is called again if the listener moves to another receiver. */
  onServing(listener: WorkerListener, isFirst: boolean): void;
  onClosed(listener: WorkerListener): void;
}

/** What the supervisor says of a socket that it holds. */
interface Held {
  readonly address: Listener['address'];
  readonly config: PlainOptions;
  /** Takes note of what the program changes on the socket. */
  readonly changes: DatagramChanges;
}

interface Loan {
  readonly socket: LentSocket;
  stop: (() => void) | undefined;
}

const byHandle = new WeakMap<Handle, WorkerListener>();

export class WorkerListener implements WorkerListenerView {
  /** The server that has claimed it, if one has. */
  readonly claimant: object | undefined;
  readonly #observer: ListenerObserver;
  readonly #loans = new Map<number, Loan>();
  #facts: Listener;
  #state: 'pending' | 'serving' | 'closed' = 'pending';
  #receiver: Receiver | undefined;
  #changes: DatagramChanges | undefined;
  #config: PlainOptions = {};
  #hasBorrowed = false;
  #acceptCount = 0;

  constructor(facts: Listener, observer: ListenerObserver, claimant?: object) {
    this.#facts = facts;
    this.#observer = observer;
    this.claimant = claimant;
  }

  /** The listener that has moved to this handle of Node's. */
  static on(handle: Handle): WorkerListener | undefined {
    return byHandle.get(handle);
  }

  /** What is reported to the supervisor. */
  get facts(): Listener {
    return this.#facts;
  }

  get isPending(): boolean {
    return this.#state === 'pending';
  }

  get receiver(): Receiver | undefined {
    return this.#receiver;
  }

  get changes(): DatagramChanges | undefined {
    return this.#changes;
  }

  onGranted({ address, config, changes }: Held): void {
    this.#facts = { ...this.#facts, address };
    this.#changes = changes;
    this.#config = config;
  }

  serveWith(receiver: Receiver | undefined): void {
    if (this.#state === 'closed') return;
    const isFirst = this.isPending;
    this.#state = 'serving';
    this.#setReceiver(receiver);
    this.#observer.onServing(this, isFirst);
  }

  moveTo(handle: Handle): void {
    this.#setReceiver(undefined);
    byHandle.set(handle, this);
    if (this.#facts.holder === 'supervisor') holdBack(handle);
    beforeHandleCloses(handle, () => this.close());
  }

  setConfig(config: PlainOptions): void {
    this.#config = config;
    this.#receiver?.setConfig?.(config);
  }

  borrow(slot: number, socket: LentSocket): void {
    this.giveBack(slot);
    this.#hasBorrowed = true;
    this.#loans.set(slot, { socket, stop: this.#receiver?.takeFrom(socket) });
  }

  giveBack(slot: number): void {
    const loan = this.#loans.get(slot);
    loan?.stop?.();
    loan?.socket.handle.close();
    this.#loans.delete(slot);
  }

  /** For a worker that leaves. It serves what is queued at the lent sockets, and gives them back. */
  leave(isStop: boolean): void {
    for (const [slot, { socket }] of this.#loans) {
      this.#receiver?.takeQueue?.(socket, isStop);
      this.giveBack(slot);
    }
  }

  noteAccepted(): void {
    this.#acceptCount++;
  }

  /** The receiver may be an earlier one, which still has connections. `isWorking` speaks of the whole worker. */
  drain(
    receiver: Receiver,
    idleTimeoutMs: number | undefined,
    isWorking: () => boolean,
  ): Draining | undefined {
    if (receiver.type === 'datagrams') {
      receiver.stop();
      // Only a socket that has taken datagrams from the supervisor's can have last answers to send.
      return this.#hasBorrowed ? drainUntilQuiet(() => receiver.sendCount, idleTimeoutMs) : undefined;
    }
    const drain = (): Draining =>
      receiver.type === 'server'
        ? drainServer(receiver.server, idleTimeoutMs)
        : drainReceiver(receiver, idleTimeoutMs);
    if (!this.#facts.isIncidental || receiver !== this.#receiver) return drain();
    // A temporary port is part of some client's work. One that is unref'd stays only while there is other work.
    const activity = (): number | undefined =>
      receiver === this.#receiver && (receiver.isRefed || isWorking()) ? this.#acceptCount : undefined;
    return drainOnceQuiet(activity, idleTimeoutMs, () => receiver.countConnections?.() ?? 0, drain);
  }

  close(): void {
    if (this.#state === 'closed') return;
    this.#state = 'closed';
    this.#setReceiver(undefined);
    for (const slot of this.#loans.keys()) this.giveBack(slot);
    this.#observer.onClosed(this);
  }

  /** The loans and the config go with the listener when it moves, as from an `OwnedSocket` to a server. */
  #setReceiver(receiver: Receiver | undefined): void {
    this.#receiver = receiver;
    receiver?.setConfig?.(this.#config);
    for (const loan of this.#loans.values()) {
      loan.stop?.();
      loan.stop = receiver?.takeFrom(loan.socket);
    }
  }
}
