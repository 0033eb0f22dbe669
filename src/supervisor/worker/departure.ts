/** How a worker leaves: it drains, then the program gets its signal, and then it is killed. */
import type { EventEmitter } from 'node:events';
import { wrapMethod } from '../../../native/node/patches.js';
import type { DatagramDraining } from '../../sharing/drain/datagrams.js';
import type { Draining } from '../../sharing/drain/draining.js';
import type { Send, WorkerSettings } from '../protocol.js';
import type { Endpoint } from './endpoints.js';
import type { GroupSignals } from './group-signals.js';
import type { WorkerListener } from './listener.js';
import type { Listeners } from './listeners.js';
import { SignalGate } from './signals.js';

/** A supervisor that is stalled or dead does not answer. */
const FAREWELL_WAIT_MS = 1000;
/** Nothing announces that only upgraded connections and event streams are left. */
const LASTING_CHECK_MS = 50;
/** How long the program's handler has to close the connections that have outlasted the drain. */
const LONGEST_GRACE_MS = 1000;

const emitter: EventEmitter = process;

/**
 * - `serving`: it has not begun to leave.
 * - `draining`: it takes nothing more, and the program's signal handlers are held back.
 * - `signalled`: the program's handler has run, although some connections are still open.
 * - `over`: no connection is left, and the program has had its signal.
 */
type State = 'serving' | 'draining' | 'signalled' | 'over';

export class Departure {
  readonly #gate: SignalGate;
  readonly #settings: WorkerSettings;
  readonly #listeners: Listeners;
  readonly #send: Send;
  readonly #onBegin: () => void;
  readonly #drains: (Draining & Partial<DatagramDraining>)[] = [];
  /** All that it still waits for. */
  readonly #waits = new Set<Promise<unknown>>();
  readonly #timers: NodeJS.Timeout[] = [];
  #state: State = 'serving';
  #drainTimeoutMs: number;
  #deadline = Infinity;
  #deadlineTimer: NodeJS.Timeout | undefined;
  #onFarewell: (() => void) | undefined;

  constructor(
    settings: WorkerSettings,
    listeners: Listeners,
    send: Send,
    groupSignals: GroupSignals,
    onBegin: () => void,
  ) {
    const begin = (): void => this.begin();
    // A signal to the whole group must not cut the stop's delay short.
    this.#gate = new SignalGate((name) => (settings.hasStopDelay ? groupSignals.hold(name, begin) : begin()));
    this.#settings = settings;
    this.#drainTimeoutMs = settings.drainTimeoutMs;
    this.#listeners = listeners;
    this.#send = send;
    this.#onBegin = onBegin;
  }

  get hasBegun(): boolean {
    return this.#state !== 'serving';
  }

  /** From now on a signal starts the drain. */
  onListening(endpoint: Endpoint | undefined, listener: WorkerListener): void {
    if (this.#state === 'serving') this.#gate.close();
    // It was on its way to listening as the drain began. Its 'listening' comes first.
    else if (endpoint && this.#state !== 'over')
      this.#await(new Promise(setImmediate).then(() => this.#drain(endpoint, listener)));
  }

  begin(): void {
    if (this.#state !== 'serving') return;
    this.#state = 'draining';
    this.#gate.close();
    this.#onBegin();
    const listeners = [...this.#listeners.all];
    for (const listener of listeners) listener.giveAllBack();
    for (const [endpoint, listener] of [...this.#listeners.endpoints]) this.#drain(endpoint, listener);
    const isFedByCluster = process.connected && listeners.some(({ holder }) => holder === 'cluster');
    this.#await(isFedByCluster ? this.#untilFarewell() : Promise.resolve());
    this.#limitDrain();
    this.#timers.push(setInterval(() => this.#signalIfOnlyLasting(), LASTING_CHECK_MS));
    // A program that exits by itself ends the connections that are left.
    process.on('exit', () => this.#reportForced());
    // Many handlers end by sending their signal again, and there is no 'exit' after that.
    wrapMethod(process, 'kill', (_, kill, args) => {
      if (args[0] === process.pid && args[1] !== 0 && this.#state === 'signalled') this.#reportForced();
      return kill.apply(process, args);
    });
    this.#send({ type: 'leaving' });
    emitter.emit('sockwright:drain');
  }

  /** The program gets SIGTERM, and a `listen` that it waits for will get no answer. */
  async dismiss(): Promise<void> {
    if (!this.hasBegun) this.#gate.raiseIfUnsent();
    await this.#gate.sigterm;
    if (this.hasBegun) return;
    // Its socket was on the way as the signal came.
    if (this.#listeners.endpoints.size > 0) return this.begin();
    this.#letProcessEnd();
  }

  onStopping(drainTimeoutMs: number): void {
    this.#drainTimeoutMs = drainTimeoutMs;
    if (this.#state === 'serving') emitter.emit('sockwright:stopping');
    else if (this.#state !== 'over') this.#limitDrain();
  }

  onFarewell(): void {
    this.#onFarewell?.();
  }

  /** `node:cluster` passes a connection on to another worker if this one turns it down, but never if this one exits. */
  #untilFarewell(): Promise<void> {
    return new Promise((resolve) => {
      this.#onFarewell = resolve;
      this.#timers.push(setTimeout(resolve, Math.min(FAREWELL_WAIT_MS, this.#drainTimeoutMs)));
    });
  }

  /** It only ever brings the end of the drain forward. */
  #limitDrain(): void {
    const deadline = performance.now() + this.#drainTimeoutMs;
    if (deadline >= this.#deadline) return;
    this.#deadline = deadline;
    clearTimeout(this.#deadlineTimer);
    this.#timers.push((this.#deadlineTimer = setTimeout(() => this.#onTimeout(), this.#drainTimeoutMs)));
  }

  #drain(endpoint: Endpoint, { hasBorrowed }: WorkerListener): void {
    const draining = endpoint.drain(this.#settings.idleTimeoutMs, hasBorrowed);
    if (!draining) return;
    this.#drains.push(draining);
    this.#await(draining.done);
  }

  #await(work: Promise<unknown>): void {
    this.#waits.add(work);
    // It finishes outside the promise, so that what a handler throws is an uncaught exception, as after any signal.
    void work.finally(() =>
      setImmediate(() => this.#waits.delete(work) && this.#waits.size === 0 && this.#finish()),
    );
  }

  #sum(count: 'open' | 'lasting' | 'forced'): number {
    return this.#drains.reduce((sum, draining) => sum + draining[count], 0);
  }

  /** Such connections never end by themselves, and a program that knows nothing of the drain closes them on SIGTERM. */
  #signalIfOnlyLasting(): void {
    if (this.#state !== 'draining' || !this.#gate.isHandled || emitter.listenerCount('sockwright:drain') > 0)
      return;
    if (
      this.#drains.every(({ open, lasting, isSending }) => open === lasting && !isSending) &&
      this.#sum('open') > 0
    )
      this.#signal();
  }

  #onTimeout(): void {
    const force = (): void => this.#drains.forEach((draining) => draining.force());
    if (this.#state !== 'draining' || !this.#gate.isHandled) return force();
    // The count goes first, since the handler may never return.
    this.#reportForced();
    this.#timers.push(setTimeout(force, Math.min(LONGEST_GRACE_MS, this.#settings.killTimeoutMs / 2)));
    this.#signal();
  }

  #signal(): void {
    this.#state = 'signalled';
    this.#gate.open();
  }

  #reportForced(): void {
    this.#send({ type: 'drained', forced: this.#sum('forced') + this.#sum('open') });
  }

  #finish(): void {
    const wasSignalled = this.#state === 'signalled';
    this.#state = 'over';
    this.#timers.forEach(clearTimeout);
    this.#reportForced();
    // The supervisor does this too, unless it has died.
    setTimeout(() => process.kill(process.pid, 'SIGKILL'), this.#settings.killTimeoutMs).unref();
    this.#letProcessEnd();
    if (!wasSignalled) this.#gate.open();
  }

  /** A program that expects to end once it has closed everything must not be held by the channel. */
  #letProcessEnd(): void {
    process.channel?.unref();
    // Node would report a top-level `await` of a `listen` or an `accept` that gets no answer as the program's mistake.
    process.on('beforeExit', () => process.listenerCount('beforeExit') === 1 && process.exit());
  }
}
