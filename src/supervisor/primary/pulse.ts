/** Whether a worker's event loop turns. It is asked only while something waits for it, or a limit has to be checked. */
import { RunningClock, stepFor } from '../../../native/readiness/running-clock.js';

/** Under a steady load the queue is never empty, and each ping costs both processes a wake-up. */
const PING_GAP_MS = 15;

interface PulseHost {
  /** How long a ping may go unanswered while something waits. */
  readonly stallMs: number;
  ping(): void;
  onStall(): void;
}

export class Pulse {
  readonly #host: PulseHost;
  #pingedAt = -Infinity;
  /** It runs from a ping to its answer. */
  #silence: RunningClock | undefined;
  #isStalled = false;

  constructor(host: PulseHost) {
    this.#host = host;
  }

  /** Whether it was found silent while something waited for it, and has not answered since. */
  get isStalled(): boolean {
    return this.#isStalled;
  }

  /** For how long the last ping has gone unanswered. */
  get silentMs(): number {
    return this.#silence?.ms ?? 0;
  }

  /** Sends a ping, if the last one has been answered. */
  ask(): void {
    if (this.#silence || performance.now() - this.#pingedAt < PING_GAP_MS) return;
    this.#pingedAt = performance.now();
    const { stallMs } = this.#host;
    // The steps grow with the silence, and one of them ends at `stallMs`.
    const nextStep = (ms: number): number => Math.min(stepFor(ms), ms < stallMs ? stallMs - ms : Infinity);
    this.#silence = new RunningClock(nextStep(0), nextStep).unref();
    this.#host.ping();
  }

  /** For when something waits for the worker. Returns whether it counts as responsive. */
  check(): boolean {
    this.ask();
    if (!this.#isStalled && this.silentMs >= this.#host.stallMs) {
      this.#isStalled = true;
      this.#host.onStall();
    }
    return !this.#isStalled;
  }

  /** For its answer, or its exit. Returns whether this ends a stall. */
  endSilence(): boolean {
    const wasStalled = this.#isStalled;
    this.#silence?.stop();
    this.#silence = undefined;
    this.#isStalled = false;
    return wasStalled;
  }
}
