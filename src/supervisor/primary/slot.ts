/** One place for a worker: it starts one, replaces it, and restarts it after a crash. */
import { afterRunning, type RunningClock } from '../../../native/readiness/running-clock.js';
import { Backoff } from '../../../platforms/base/backoff.js';
import { hasCode } from '../../../platforms/base/socket.js';
import type { ExitReason, LastExit } from './events.js';
import { failure, stoppedError } from './failures.js';
import { currentRelease, type Release, stillExists } from './release.js';
import type { WorkerProcess } from './worker-process.js';
import { type Objection, type StartHost, startWorkerProcess } from './worker-start.js';

const FIRST_BACKOFF_MS = 100;
const LAST_BACKOFF_MS = 5000;
/** A worker that has served this long was not part of a crash loop. */
const STABLE_AFTER_MS = 10_000;
/** Clients wait this long for restarts that fail. */
const FAILING_MS = 10_000;

/** In each state, `worker` is the last one that became ready here, even if it has crashed since. */
type State =
  | { readonly name: 'empty' | 'closed'; readonly worker?: undefined }
  /** The operation that started the worker has yet to `commit` or `rollBack`, and decides what a crash leads to. */
  | {
      readonly name: 'trial';
      readonly worker: WorkerProcess;
      readonly predecessor: WorkerProcess | undefined;
    }
  | { readonly name: 'serving'; readonly worker: WorkerProcess; readonly since: number }
  | { readonly name: 'backingOff'; readonly worker: WorkerProcess; readonly timer: NodeJS.Timeout }
  | { readonly name: 'restarting'; readonly worker: WorkerProcess };

interface Attempt {
  readonly objection?: Objection | undefined;
  readonly onFailure?: (() => void) | undefined;
  /** The worker whose addresses the new one must have, if that is not its predecessor. */
  readonly model?: WorkerProcess | undefined;
}

export class Slot {
  readonly index: number;
  restarts = 0;
  /** What a restart runs. A worker that is kept brings its own. */
  release: Release;
  lastExit: (Omit<LastExit, 'agoMs'> & { readonly at: number }) | undefined;
  readonly #host: StartHost;
  #state: State = { name: 'empty' };
  readonly #backoff = new Backoff(FIRST_BACKOFF_MS, LAST_BACKOFF_MS);

  /** It runs from the loss of a worker until one serves again. */
  #vacancy: RunningClock | undefined;
  #hasFailedRestart = false;

  constructor(index: number, release: Release, host: StartHost) {
    this.release = release;
    this.index = index;
    this.#host = host;
  }

  /** The worker that serves the slot, or is being started to. */
  get worker(): WorkerProcess | undefined {
    const { worker } = this.#state;
    if (worker && !worker.isLeaving) return worker;
    // The worker of a closed slot serves on through a stop's delay.
    return [...this.#host.workers].find(
      ({ slot, phase }) => slot === this.index && (phase === 'starting' || phase === 'serving'),
    );
  }

  /** The last worker that became ready here, even if it has exited since. */
  get lastReady(): WorkerProcess | undefined {
    return this.#state.worker;
  }

  get isServing(): boolean {
    return this.worker?.isServing ?? false;
  }

  /** Whether it has been without a worker for a long while, because its restarts fail. */
  get isFailing(): boolean {
    return this.#hasFailedRestart && (this.#vacancy?.ms ?? 0) >= FAILING_MS;
  }

  /** Its release, or the current one if that has been deleted. */
  get runnableRelease(): Release {
    return stillExists(this.release) ? this.release : currentRelease(this.#host.settings, this.release.env);
  }

  countRestart(): void {
    this.restarts++;
    this.#host.counters.restarts.add(this.index);
  }

  /** Whether its worker is on trial, and has a predecessor to give way to. */
  get canRollBack(): boolean {
    return this.#state.name === 'trial' && this.#state.predecessor !== undefined;
  }

  /** Whether this worker's addresses must stay open although it is gone, as between a crash and the restart. */
  remembers(worker: WorkerProcess): boolean {
    const state = this.#state;
    return state.worker === worker || (state.name === 'trial' && state.predecessor === worker);
  }

  /** Starts a worker and puts it on trial once it is ready. A failure leaves the slot as it was. */
  async tryWorker(release: Release, attempt: Attempt = {}): Promise<WorkerProcess> {
    const worker = await this.#start(release, true, attempt);
    const predecessor = this.#state.worker;
    if (!this.#enter({ name: 'trial', worker, predecessor })) throw stoppedError();
    worker.serve();
    predecessor?.standBy();
    return worker;
  }

  /** Keeps the worker that is on trial, and retires its predecessor. */
  commit(reason: ExitReason): void {
    const state = this.#state;
    if (state.name !== 'trial') return;
    this.#backoff.reset();
    this.release = state.worker.release;
    this.#serveWith(state.worker);
    state.predecessor?.retire(reason);
  }

  /** Has the predecessor take over again. If that has crashed meanwhile, its release is restarted. */
  rollBack(): void {
    const state = this.#state;
    if (state.name !== 'trial' || !state.predecessor) return;
    this.#serveWith(state.predecessor);
    // A worker that leaves takes what is queued at the sockets that it still has.
    state.worker.standBy();
    state.worker.retire('rollback');
  }

  /** Schedules a restart if the slot has lost its worker. */
  review(): void {
    const state = this.#state;
    if (state.name !== 'serving' || !state.worker.isLeaving) return;
    if (performance.now() - state.since >= STABLE_AFTER_MS) this.#backoff.reset();
    this.#backOff(state.worker);
  }

  /** Starts nothing more, and ends the starts under way. Returns the worker that is left for the caller to retire. */
  close(): WorkerProcess | undefined {
    const { worker } = this.#state;
    this.#enter({ name: 'closed' });
    this.#host.onProgress();
    return worker;
  }

  /** Returns false if the slot is closed, which is final. */
  #enter(state: State): boolean {
    if (this.#state.name === 'closed') return false;
    if (this.#state.name === 'backingOff') clearTimeout(this.#state.timer);
    this.#state = state;
    if (state.name === 'backingOff') this.#vacancy ??= afterRunning(FAILING_MS, () => undefined).unref();
    else if (state.name !== 'restarting') {
      this.#vacancy?.stop();
      [this.#vacancy, this.#hasFailedRestart] = [undefined, false];
    }
    return true;
  }

  #serveWith(worker: WorkerProcess): void {
    if (!this.#enter({ name: 'serving', worker, since: performance.now() })) return;
    worker.serve();
    this.review();
    this.#host.onProgress();
  }

  #backOff(worker: WorkerProcess): void {
    const timer = setTimeout(() => void this.#restart(worker), this.#backoff.next());
    this.#enter({ name: 'backingOff', worker, timer });
  }

  async #restart(lost: WorkerProcess): Promise<void> {
    const restarting: State = { name: 'restarting', worker: lost };
    this.#enter(restarting);
    this.countRestart();
    const objection = (): Error | undefined =>
      this.#state === restarting ? undefined : failure('ECANCELED', 'A reload has filled the slot');
    try {
      // After a crash, a worker with only some of the addresses is better than none.
      const worker = await this.#start(this.runnableRelease, false, { objection });
      if (this.#state === restarting) this.#serveWith(worker);
      else worker.retire('start');
    } catch (error) {
      if (this.#state !== restarting) return;
      this.#hasFailedRestart = true;
      this.#backOff(lost);
      // A worker that has exited has told that through its events.
      if (!hasCode(error, 'ERR_WORKER_EXITED'))
        process.emitWarning(`Slot ${this.index} could not be restarted: ${(error as Error).message}`, {
          code: 'SOCKWRIGHT_RESTART_FAILED',
        });
    }
  }

  #start(
    release: Release,
    needsEveryAddress: boolean,
    { objection, onFailure, model = this.#state.worker }: Attempt,
  ): Promise<WorkerProcess> {
    return startWorkerProcess(this.#host, {
      slot: this.index,
      release,
      model,
      needsEveryAddress,
      onFailure,
      objection: () => (this.#state.name === 'closed' ? stoppedError() : objection?.()),
    });
  }
}
