/** How a worker leaves: it drains, then the program gets its signal, and then it is killed. */
import type { EventEmitter } from 'node:events';
import { wrapMethod } from '../../../native/node/patches.js';
import { afterRunning, type RunningClock } from '../../../native/readiness/running-clock.js';
import { cutOffRequests } from '../../sharing/drain/connections.js';
import type { Draining } from '../../sharing/drain/draining.js';
import { shortenPatience } from '../../sharing/drain/patience.js';
import type { QuietDraining } from '../../sharing/drain/quiet.js';
import type { Receiver } from '../../sockets/worker-link.js';
import type { Send, WorkerSettings } from '../protocol.js';
import type { GroupSignals } from './group-signals.js';
import type { WorkerListener } from './listener.js';
import type { Listeners } from './listeners.js';
import { afterFileWork } from './pending-writes.js';
import { SignalGate } from './signals.js';

/** A supervisor that is stalled or dead does not answer. */
const FAREWELL_WAIT_MS = 1000;
/** Nothing announces that only upgraded connections are left. */
const LASTING_CHECK_MS = 50;
/** How long the program's handler has to close the connections that have outlasted the drain. */
const LONGEST_GRACE_MS = 1000;
/** The supervisor kills a worker itself, and says so in its log. The worker's own limit is for when it has died. */
const OWN_KILL_DELAY_MS = 1000;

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
  readonly #drains: (Draining & Partial<QuietDraining>)[] = [];
  /** All that it still waits for. */
  readonly #waits = new Set<Promise<unknown>>();
  /** The limits that end with the drain. */
  readonly #limits: RunningClock[] = [];
  #lastingCheck: NodeJS.Timeout | undefined;
  #state: State = 'serving';
  #drainTimeoutMs: number;
  #isStop = false;
  #isTimeUp = false;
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
  onListening(listener: WorkerListener): void {
    const { receiver } = listener;
    if (this.#state === 'serving') this.#gate.close();
    // It was on its way to listening as the drain began. Its 'listening' comes first.
    else if (receiver && this.#state !== 'over')
      this.#await(new Promise(setImmediate).then(() => this.#drain(receiver, listener)));
  }

  /** A program that never listens has work too, and gets its signal once only. */
  onReady(): void {
    this.#gate.close();
  }

  begin(): void {
    if (this.#state !== 'serving') return;
    this.#state = 'draining';
    this.#gate.close();
    this.#onBegin();
    const listeners = this.#listeners.all;
    for (const listener of listeners) listener.leave(this.#isStop);
    for (const [receiver, listener] of [...this.#listeners.receivers]) this.#drain(receiver, listener);
    const isFedByCluster = process.connected && listeners.some(({ facts }) => facts.holder === 'cluster');
    this.#await(isFedByCluster ? this.#untilFarewell() : Promise.resolve());
    this.#limitDrain();
    this.#lastingCheck = setInterval(() => this.#signalIfOnlyLasting(), LASTING_CHECK_MS);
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
    if (this.#listeners.receivers.size > 0) return this.begin();
    this.#letProcessEnd();
  }

  onStopping(drainTimeoutMs: number): void {
    this.#drainTimeoutMs = drainTimeoutMs;
    this.#isStop = true;
    shortenPatience();
    if (this.#state === 'serving') emitter.emit('sockwright:stopping');
    else this.#limitDrain();
  }

  /** The drain's time is up. The program's handler runs before any connection that is working is destroyed. */
  endDrain(): void {
    if (this.#isTimeUp || !this.hasBegun) return;
    this.#isTimeUp = true;
    const { killTimeoutMs } = this.#settings;
    afterRunning(killTimeoutMs + OWN_KILL_DELAY_MS, () => process.kill(process.pid, 'SIGKILL')).unref();
    if (this.#state === 'over') return;
    const force = (isAbrupt: boolean): void => this.#drains.forEach((draining) => draining.force(isAbrupt));
    const graceMs = Math.min(LONGEST_GRACE_MS, killTimeoutMs / 2);
    if (this.#state !== 'draining' || !this.#gate.isHandled) {
      this.#limit(graceMs, () => force(true));
      return force(false);
    }
    const signal = (): void => {
      if (this.#state !== 'draining') return;
      // The count goes first, since the handler may never return.
      this.#reportForced();
      this.#limit(graceMs, () => force(true));
      this.#signal();
    };
    // The connections that are between requests close first, or a handler that exits would have them counted.
    void cutOffRequests().then(() => setImmediate(signal));
    this.#limit(graceMs / 2, signal);
  }

  onFarewell(): void {
    this.#onFarewell?.();
  }

  /** `node:cluster` passes a connection on to another worker if this one turns it down, but never if this one exits. */
  #untilFarewell(): Promise<void> {
    return new Promise((resolve) => {
      this.#onFarewell = resolve;
      this.#limit(Math.min(FAREWELL_WAIT_MS, this.#drainTimeoutMs), resolve);
    });
  }

  /** The earliest limit holds. It goes on running after the drain, since the program's clean-up has the rest of it. */
  #limitDrain(): void {
    afterRunning(this.#drainTimeoutMs, () => this.endDrain()).unref();
  }

  #limit(ms: number, onEnd: () => void): void {
    this.#limits.push(afterRunning(ms, onEnd));
  }

  #drain(receiver: Receiver, listener: WorkerListener): void {
    const draining = listener.drain(receiver, this.#settings.idleTimeoutMs, () => this.#sum('open') > 0);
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
      this.#drains.every(({ open, lasting, isBusy }) => open === lasting && !isBusy) &&
      this.#sum('open') > 0
    )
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
    for (const limit of this.#limits) limit.stop();
    clearInterval(this.#lastingCheck);
    this.#reportForced();
    this.#letProcessEnd();
    if (wasSignalled) return;
    if (this.#gate.isHandled) return this.#gate.open();
    // A program without a handler cannot ask for time, so its last writes are waited for.
    afterFileWork(() => this.#gate.open());
  }

  /** A program that expects to end once it has closed everything must not be held by the channel. */
  #letProcessEnd(): void {
    process.channel?.unref();
    // Node would report a top-level `await` of a `listen` or an `accept` that gets no answer as the program's mistake.
    process.on('beforeExit', () => process.listenerCount('beforeExit') === 1 && process.exit());
  }
}
