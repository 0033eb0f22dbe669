/** Asks a worker for a path again and again, until it is stopped. Without a path it asks only for a sign of life. */
import { afterRunning, type RunningClock } from '../../../native/readiness/running-clock.js';
import type { WorkerProcess } from './worker-process.js';

const PROBE_EVERY_MS = 100;
/** A request can go unanswered for good, as when it comes before the program has a handler. */
const PROBE_TIMEOUT_MS = 5000;

export class Prober {
  /** Why the last probe failed. It is `undefined` after one that passed. */
  failure: string | undefined = 'it has not answered';
  /** When the probe that is still unanswered was sent. */
  askedAt: number | undefined;
  readonly #worker: WorkerProcess;
  readonly #path: string | undefined;
  readonly #onResult: () => void;
  #timer: RunningClock | undefined;
  #isStopped = false;

  constructor(worker: WorkerProcess, path: string | undefined, onResult: () => void) {
    this.#worker = worker;
    this.#path = path;
    this.#onResult = onResult;
    this.#ask();
  }

  stop(): void {
    this.#isStopped = true;
    this.#timer?.stop();
  }

  #ask(): void {
    this.askedAt = performance.now();
    this.#timer = afterRunning(PROBE_TIMEOUT_MS, () =>
      this.#settle(`it did not answer within ${PROBE_TIMEOUT_MS / 1000} s`),
    );
    this.#worker.probe(this.#path, (failure) => this.#settle(failure));
  }

  #settle(failure: string | undefined): void {
    if (this.#isStopped) return;
    this.failure = failure;
    this.askedAt = undefined;
    this.#timer?.stop();
    this.#timer = afterRunning(PROBE_EVERY_MS, () => this.#ask());
    this.#onResult();
  }
}
