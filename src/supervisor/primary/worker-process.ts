/** One worker as the supervisor sees it, from its start to its exit. */
import { type Child, forkChild } from '../../../native/node/cluster/primary.js';
import { afterRunning, type RunningClock } from '../../../native/readiness/running-clock.js';
import type { SocketConfig } from '../../config/resolve.js';
import {
  type Listener,
  type LoadReport,
  type Report,
  SAME_SIGNAL_MS,
  type ToSupervisor,
  type ToWorker,
} from '../protocol.js';
import type { Counters } from './counters.js';
import type { ExitReason, WorkerEvent, WorkerState } from './events.js';
import { failure } from './failures.js';
import { launchFor } from './launch.js';
import type { Notify } from './notices.js';
import { Pulse } from './pulse.js';
import type { Release } from './release.js';
import { DEFAULT_STALL_MS, type SupervisorSettings } from './settings.js';
import { Vitals } from './vitals.js';

/** What ends a worker that is leaving: first the end of its drain, and `killTimeoutMs` later SIGKILL. */
interface Deadline {
  readonly of: 'drain' | 'life';
  readonly ms: number;
  readonly clock: RunningClock;
}

type State =
  /** It is not ready yet. */
  | { readonly phase: 'starting' }
  /** It is its slot's worker. */
  | { readonly phase: 'serving' }
  /** Its successor is on trial, and it takes nothing new. */
  | { readonly phase: 'standby' }
  /** It has been told to leave, and may not have heard yet. */
  | { readonly phase: 'retired'; deadline: Deadline }
  /** It has closed its listeners for good. */
  | { readonly phase: 'draining'; deadline: Deadline }
  | { readonly phase: 'exited'; readonly exit: Exit };

export type Phase = State['phase'];

export interface Exit {
  readonly code: number | null;
  readonly signal: NodeJS.Signals | null;
}

const STATES: Readonly<Record<Phase, WorkerState>> = {
  starting: 'starting',
  serving: 'listening',
  standby: 'listening',
  retired: 'draining',
  draining: 'draining',
  exited: 'exited',
};

/** The messages that concern the addresses which the supervisor holds. */
export type AddressMessage = Extract<
  ToSupervisor,
  { type: 'claim' | 'report' | 'borrowed' | 'changed' | 'load' | 'waiting' }
>;

export interface WorkerHost {
  readonly settings: SupervisorSettings;
  readonly counters: Counters;
  readonly notify: Notify;
  /** The one in force, which a reload replaces. */
  config(): SocketConfig;
  onMessage(worker: WorkerProcess, message: AddressMessage): void;
  /** Whether the supervisor's own process has been paused within this much time. */
  wasPausedWithin(ms: number): boolean;
  /** Its state has changed, or it has answered after a stall. An `event` comes if users see that as a change of state. */
  onPhase(worker: WorkerProcess, event?: WorkerEvent): void;
  /** Something has changed that its start may be waiting for. */
  onProgress(): void;
  /** It has reported its counts. */
  onLoad(): void;
  onStall(worker: WorkerProcess): void;
}

/** A crash closes the channel before the exit is seen, on a busy machine long before, and is not to be reported as a drain. */
const EXIT_AFTER_DISCONNECT_MS = 1000;

/** A program's handler may clean up for this long between an uncaught error and its exit. */
const UNCAUGHT_MS = 10_000;
/** A shorter value is no secret, and would be found in any text. */
const LEAST_SECRET_LENGTH = 4;

/** A program's error may quote a variable that a reload has given it, and no such value is ever logged. */
const withoutValues = (text: string, { env }: Release): string =>
  Object.entries(env).reduce(
    (rest, [name, value = '']) =>
      value.length < LEAST_SECRET_LENGTH ? rest : rest.replaceAll(value, () => `$${name}`),
    text,
  );

export class WorkerProcess {
  readonly slot: number;
  readonly release: Release;
  readonly pulse: Pulse;
  readonly vitals: Vitals;
  readonly startedAt = performance.now();
  /** By their numbers. They stay as they were when it began to leave. */
  readonly listeners = new Map<number, Listener>();
  pid = 0;
  /** Whether some `listen` of its program has not ended yet. */
  isPending = false;
  hasListened = false;
  /** Whether its program has called `process.send('ready')`. */
  hasSaidReady = false;
  /** It is false without a channel, and once the drain is over, since a program may block while it cleans up. */
  answersPings = true;
  /** The sockets that have been lent to it, and that it has not acknowledged. */
  loansOnTheWay = 0;
  /** The last `listen` that the supervisor refused it. */
  refusedWith: Error | undefined;
  readonly #host: WorkerHost;
  #child!: Child<ToWorker>;
  #state: State = { phase: 'starting' };
  #drainTimeoutMs: number;
  #reason: ExitReason | undefined;
  /** It is `undefined` until it has counted them itself, or is killed. */
  #forced: number | undefined;
  #uncaught: { readonly text: string; readonly at: number } | undefined;
  /** It has listened or been ready, so it is given time to finish when it leaves. */
  #hasWork = false;
  #isKilledLate = false;
  /** It has had a listener that a client could know of. */
  #isServer = false;
  #lastState: WorkerState = 'starting';
  #onProbed: ((failure: string | undefined) => void) | undefined;

  constructor(slot: number, release: Release, host: WorkerHost) {
    this.slot = slot;
    this.release = release;
    this.#host = host;
    this.#drainTimeoutMs = host.settings.drainTimeoutMs;
    this.vitals = new Vitals(slot, host.counters);
    this.pulse = new Pulse({
      stallMs: host.settings.stallMs ?? DEFAULT_STALL_MS,
      ping: () => this.send({ type: 'ping', asksMemory: this.#child.hidesMemory }),
      onStall: () => host.onStall(this),
      onLongStall: (ms, isOver) => host.notify({ kind: 'stall', slot, pid: this.pid, ms, isOver }),
    });
  }

  get phase(): Phase {
    return this.#state.phase;
  }

  get exit(): Exit | undefined {
    return this.#state.phase === 'exited' ? this.#state.exit : undefined;
  }

  get state(): WorkerState {
    const state = STATES[this.phase];
    if (state !== 'listening' || !this.#isServer || this.isPending) return state;
    return [...this.listeners.values()].some(({ isIncidental }) => !isIncidental) ? state : 'closed';
  }

  get isServing(): boolean {
    return this.phase === 'serving' && this.state === 'listening';
  }

  /** The uncaught error at which its program has exited. One that the program survived is not the cause. */
  get uncaught(): string | undefined {
    return this.exit && this.exit.code !== 0 ? this.#uncaught?.text : undefined;
  }

  get isLeaving(): boolean {
    return this.phase === 'retired' || this.hasClosed;
  }

  get addressNames(): string[] {
    return [...new Set([...this.listeners.values()].map(({ name }) => name))];
  }

  get reason(): ExitReason | undefined {
    return this.#reason;
  }

  get hasClosed(): boolean {
    return this.phase === 'draining' || this.phase === 'exited';
  }

  get memoryBytes(): number {
    return this.#child.residentBytes() ?? this.vitals.memoryBytes;
  }

  /** Starts the process. It returns a promise only if that has failed, and the promise rejects with the cause. */
  spawn(): Promise<never> | undefined {
    const launch = launchFor(this.slot, this.release, this.#host.settings, this.#host.config());
    const child = forkChild<ToWorker, ToSupervisor>(launch, {
      onMessage: (message) => this.#onMessage(message),
      onReady: () => {
        this.hasSaidReady = true;
        this.#host.onProgress();
      },
      onDisconnect: () => this.#onDisconnect(),
      onExit: (code, signal) => this.#onExit(code, signal),
    });
    if (child instanceof Promise) return child;
    this.#child = child;
    this.pid = child.pid;
    this.#host.onPhase(this, this.#event());
    return undefined;
  }

  send(message: ToWorker, fd?: number): void {
    this.#child.send(message, fd);
    if (message.type === 'lend') this.loansOnTheWay++;
  }

  signal(name: NodeJS.Signals): void {
    this.#child.kill(name);
  }

  /** Has it ask its own server for `readyPath`. `onProbed` gets why that failed, unless the worker leaves first. */
  probe(path: string | undefined, onProbed: (failure: string | undefined) => void): void {
    this.#onProbed = onProbed;
    this.send({ type: 'probe', path, port: this.#host.settings.readyPort });
  }

  serve(): void {
    if (this.isLeaving) return;
    this.#hasWork = true;
    this.send({ type: 'serving' });
    this.#enter({ phase: 'serving' });
    // The answer has its first figures.
    this.pulse.ask();
  }

  standBy(): void {
    if (this.isLeaving) return;
    this.send({ type: 'standBy' });
    this.#enter({ phase: 'standby' });
  }

  /** Tells it that the supervisor is stopping, and that `stopTimeoutMs` limits its drain from now on. */
  announceStop(): void {
    const { drainTimeoutMs, stopTimeoutMs = drainTimeoutMs } = this.#host.settings;
    this.#drainTimeoutMs = stopTimeoutMs;
    this.#reason ??= 'stop';
    this.send({ type: 'stopping', drainTimeoutMs: stopTimeoutMs });
    const deadline = this.#deadline;
    if (deadline?.of === 'drain' && stopTimeoutMs < deadline.ms - deadline.clock.ms)
      this.#replaceDeadline(this.#drainDeadline());
  }

  /** Has it drain and exit. `error` is why its start failed, if it did. */
  retire(reason: ExitReason, error?: Error): void {
    if (this.isLeaving) return;
    this.#reason ??= reason;
    // It may be stuck in its start, and deaf to messages. If it has just begun to listen, the signal starts its drain.
    if (!this.#hasWork) this.#child.kill('SIGTERM');
    this.send({ type: this.#hasWork ? 'drain' : 'dismiss' });
    const deadline = this.#hasWork ? this.#drainDeadline() : this.#lifeDeadline();
    this.#enter({ phase: 'retired', deadline }, error && { error });
  }

  /** Ends its drain now, if it is draining. It then has `killTimeoutMs` to exit. */
  endDrain(): void {
    if (this.#deadline?.of !== 'drain') return;
    this.send({ type: 'endDrain' });
    this.#replaceDeadline(this.#lifeDeadline());
  }

  /** Ends it at once, with the connections that it has. */
  kill(reason: ExitReason): void {
    this.#reason = reason;
    this.#forced = this.vitals.connections;
    this.#child.kill('SIGKILL');
  }

  #onMessage(message: ToSupervisor): void {
    if (this.phase === 'exited') return;
    switch (message.type) {
      case 'pong':
        return this.#onPong(message);
      case 'threw':
        return void (this.#uncaught = {
          text: withoutValues(message.error, this.release),
          at: performance.now(),
        });
      case 'probed':
        return this.#onProbed?.(message.failure);
      case 'holdsSignal':
        return void afterRunning(SAME_SIGNAL_MS, () =>
          this.send({ type: 'releaseSignal', id: message.id }),
        ).unref();
      case 'leaving':
        this.send({ type: 'farewell' });
        return this.#onLeaving();
      case 'drained':
        this.#forced = message.forced;
        this.answersPings = false;
        return this.pulse.stop();
      case 'borrowed':
        this.loansOnTheWay--;
        break;
      case 'load':
        this.#onLoad(message);
        break;
      case 'report':
        if (!this.isLeaving) this.#note(message.report);
    }
    if (!this.isLeaving) this.#host.onMessage(this, message);
    if (message.type === 'report' && this.state !== this.#lastState) this.#enter(this.#state);
    else if (message.type === 'report') this.#host.onProgress();
    else if (message.type === 'load') this.#host.onLoad();
  }

  #onPong({ cpuMs, memoryBytes }: Extract<ToSupervisor, { type: 'pong' }>): void {
    const { pulse, vitals } = this;
    vitals.memoryBytes = memoryBytes ?? vitals.memoryBytes;
    vitals.noteCpu(cpuMs);
    const { isHoldingUp } = pulse;
    vitals.noteDelay(pulse.answered());
    if (isHoldingUp) this.#host.onPhase(this);
  }

  #onLoad(report: LoadReport): void {
    this.vitals.noteLoad(report);
    // A worker cannot tell a pause of the whole service from a stall of its own.
    if (this.phase === 'starting' || this.#host.wasPausedWithin(report.delayMs)) return;
    this.vitals.noteDelay(report.delayMs);
    this.pulse.noteDelay(report.delayMs);
  }

  #note({ opened, closed, isPending }: Report): void {
    for (const id of closed) this.listeners.delete(id);
    for (const listener of opened) this.listeners.set(listener.id, listener);
    this.isPending = isPending;
    this.hasListened ||= this.listeners.size > 0;
    this.#hasWork ||= this.hasListened;
    this.#isServer ||= opened.some(({ isIncidental }) => !isIncidental);
  }

  #onLeaving(): void {
    this.#reason ??= 'signal';
    // One that was dismissed as it began to listen turns out to have something to drain.
    if (!this.#hasWork) this.#deadline?.clock.stop();
    const kept = this.#hasWork ? this.#deadline : undefined;
    this.#enter({ phase: 'draining', deadline: kept ?? this.#drainDeadline() });
  }

  /** A worker without a channel drains by itself. */
  #onDisconnect(): void {
    this.answersPings = false;
    this.pulse.stop();
    afterRunning(EXIT_AFTER_DISCONNECT_MS, () => this.isLeaving || this.#onLeaving()).unref();
  }

  #onExit(code: number | null, signal: NodeJS.Signals | null): void {
    this.#deadline?.clock.stop();
    this.pulse.stop();
    this.answersPings = false;
    this.#onProbed = undefined;
    this.#reason ??= 'crash';
    const exit = { code, signal };
    if (this.#uncaught && performance.now() - this.#uncaught.at > UNCAUGHT_MS) this.#uncaught = undefined;
    this.#state = { phase: 'exited', exit };
    const error = this.#exitError();
    this.#enter(this.#state, {
      ...exit,
      forced: this.#forced ?? this.vitals.connections,
      ...(error && { error }),
    });
  }

  #exitError(): Error | undefined {
    if (this.uncaught !== undefined) return failure('ERR_WORKER_EXITED', this.uncaught);
    if (!this.#isKilledLate || this.exit?.signal !== 'SIGKILL') return undefined;
    const { killTimeoutMs } = this.#host.settings;
    return failure(
      'ETIMEDOUT',
      `it was killed ${killTimeoutMs} ms after its time was up; --kill-timeout-ms (killTimeoutMs) gives it longer`,
    );
  }

  get #deadline(): Deadline | undefined {
    return 'deadline' in this.#state ? this.#state.deadline : undefined;
  }

  #replaceDeadline(deadline: Deadline): void {
    this.#deadline?.clock.stop();
    if ('deadline' in this.#state) this.#state.deadline = deadline;
  }

  #drainDeadline(): Deadline {
    const ms = this.#drainTimeoutMs;
    return { of: 'drain', ms, clock: afterRunning(ms, () => this.endDrain()) };
  }

  #lifeDeadline(): Deadline {
    const ms = this.#host.settings.killTimeoutMs;
    const kill = (): void => {
      this.#isKilledLate = true;
      this.#child.kill('SIGKILL');
    };
    return { of: 'life', ms, clock: afterRunning(ms, kill) };
  }

  #event(details?: Partial<WorkerEvent>): WorkerEvent {
    const { slot, pid, state, release } = this;
    return {
      slot,
      pid,
      state,
      release: release.script,
      ...(this.isLeaving && { reason: this.#reason }),
      ...details,
    };
  }

  #enter(state: State, details?: Partial<WorkerEvent>): void {
    const before = this.#lastState;
    this.#state = state;
    this.#lastState = this.state;
    this.#host.onPhase(this, this.state === before ? undefined : this.#event(details));
  }
}
