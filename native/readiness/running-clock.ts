/**
 * The clock for time limits that must survive a pause of the process, as by SIGSTOP, `docker pause` or a virtual
 * machine's migration. It advances in steps, and a step that comes very late counts as two, however long the pause was.
 */

const STEPS_PER_LIMIT = 10;
const SHORTEST_STEP_MS = 5;
const LONGEST_STEP_MS = 250;

/** The step that keeps a limit of this length accurate. */
export const stepFor = (limitMs: number): number =>
  Math.min(Math.max(limitMs / STEPS_PER_LIMIT, SHORTEST_STEP_MS), LONGEST_STEP_MS);

export class RunningClock {
  /** The time for which the process has run since the clock was made, as of the last step. */
  ms = 0;
  readonly #onStep: (ms: number) => number | undefined;
  #timer: NodeJS.Timeout | undefined;
  #isRefed = true;

  /**
   * `onStep` returns the length of the next step, or `undefined` to stop. It runs after the loop has polled, since
   * what a limit waits for may have arrived while the process was held up.
   */
  constructor(firstStepMs: number, onStep: (ms: number) => number | undefined) {
    this.#onStep = onStep;
    this.#step(firstStepMs);
  }

  unref(): this {
    this.#isRefed = false;
    this.#timer?.unref();
    return this;
  }

  stop(): void {
    clearTimeout(this.#timer);
    this.#timer = undefined;
  }

  #step(stepMs: number): void {
    const startedAt = performance.now();
    const advance = (): void => {
      if (!this.#timer) return;
      this.ms += Math.min(Math.max(performance.now() - startedAt, stepMs), 2 * stepMs);
      const nextMs = this.#onStep(this.ms);
      if (nextMs !== undefined && this.#timer) this.#step(nextMs);
    };
    this.#timer = setTimeout(() => setImmediate(advance), stepMs);
    if (!this.#isRefed) this.#timer.unref();
  }
}

/** Calls `onEnd` once the process has run for `limitMs`. */
export function afterRunning(limitMs: number, onEnd: () => void): RunningClock {
  const nextStep = (ms: number): number => Math.min(stepFor(limitMs), limitMs - ms);
  return new RunningClock(nextStep(0), (ms) => (ms < limitMs ? nextStep(ms) : void onEnd()));
}
