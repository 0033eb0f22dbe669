/** Follows whether any worker serves, once the supervisor has started. */
import { afterRunning, type RunningClock } from '../../../native/readiness/running-clock.js';

interface OutageHost {
  readonly giveUpMs: number | undefined;
  /** `outageMs` is the length of the outage that has ended, or `undefined` as one begins. */
  onChange(outageMs: number | undefined): void;
  onGiveUp(): void;
}

export class Outage {
  readonly #host: OutageHost;
  #since: number | undefined;
  #limit: RunningClock | undefined;

  constructor(host: OutageHost) {
    this.#host = host;
  }

  review(isServing: boolean): void {
    const since = this.#since;
    if (isServing === (since === undefined)) return;
    const { giveUpMs } = this.#host;
    this.stop();
    this.#since = isServing ? undefined : performance.now();
    if (!isServing && giveUpMs !== undefined)
      this.#limit = afterRunning(giveUpMs, () => this.#host.onGiveUp());
    this.#host.onChange(since && Math.round(performance.now() - since));
  }

  stop(): void {
    this.#limit?.stop();
  }
}
