/** Whether a worker's event loop turns. It is pinged about once a second, and all the time while something waits for it. */
import { RunningClock, stepFor } from '../../../native/readiness/running-clock.js';

/** Under a steady load the queue is never empty, and each ping costs both processes a wake-up. */
const PING_GAP_MS = 15;
/** A silence of this length is a stall even if nothing is seen to wait, since clients may on their open connections. */
export const LONG_STALL_MS = 500;

interface PulseHost {
  /** How long a ping may go unanswered while something waits. */
  readonly stallMs: number;
  ping(): void;
  /** It is called once for each stall. */
  onStall(): void;
  /** It is called once a stall has lasted `LONG_STALL_MS`, if it is seen in time, and again when it is over. */
  onLongStall(ms: number, isOver: boolean): void;
}

/** A ping that has not been answered yet. */
interface Silence {
  readonly clock: RunningClock;
  /** Something has waited for the worker meanwhile, for longer than `stallMs`. */
  isHoldingUp: boolean;
  isAnnounced: boolean;
  isLong: boolean;
  /** The stall's length as the worker itself has measured it. The ping may have come late in it. */
  measuredMs: number;
}

export class Pulse {
  readonly #host: PulseHost;
  #pingedAt = -Infinity;
  #silence: Silence | undefined;

  constructor(host: PulseHost) {
    this.#host = host;
  }

  /** Whether it was found silent while something waited for it, and has not answered since. */
  get isHoldingUp(): boolean {
    return this.#silence?.isHoldingUp ?? false;
  }

  get isStalled(): boolean {
    return this.isHoldingUp || this.silentMs >= LONG_STALL_MS;
  }

  /** For how long the last ping has gone unanswered. */
  get silentMs(): number {
    return this.#silence?.clock.ms ?? 0;
  }

  /** Sends a ping, if the last one has been answered. */
  ask(): void {
    if (this.#silence || performance.now() - this.#pingedAt < PING_GAP_MS) return;
    this.#pingedAt = performance.now();
    const clock = new RunningClock(
      this.#stepAfter(0),
      (ms) => (this.#onSilence(ms), this.#stepAfter(ms)),
    ).unref();
    this.#silence = { clock, isHoldingUp: false, isAnnounced: false, isLong: false, measuredMs: 0 };
    this.#host.ping();
  }

  /** For when something waits for the worker. Returns whether it counts as responsive. */
  check(): boolean {
    this.ask();
    const silence = this.#silence;
    if (!silence || silence.clock.ms < this.#host.stallMs) return true;
    silence.isHoldingUp = true;
    this.#announce(silence);
    return false;
  }

  /** The worker has found that its loop was held up for this long, just now. */
  noteDelay(ms: number): void {
    if (this.#silence) this.#silence.measuredMs = Math.max(this.#silence.measuredMs, ms);
    else this.#onOver(ms, false);
  }

  /** Returns for how long it was silent. */
  answered(): number {
    const silence = this.#silence;
    this.stop();
    if (!silence) return 0;
    const ms = Math.max(silence.clock.ms, silence.measuredMs);
    this.#onOver(ms, silence.isAnnounced);
    return ms;
  }

  stop(): void {
    this.#silence?.clock.stop();
    this.#silence = undefined;
  }

  /** The steps grow with the silence, and one of them ends at `stallMs`. */
  #stepAfter(ms: number): number {
    const { stallMs } = this.#host;
    return Math.min(stepFor(ms), ms < stallMs ? stallMs - ms : Infinity);
  }

  #onSilence(ms: number): void {
    const silence = this.#silence as Silence;
    if (ms < LONG_STALL_MS) return;
    if (ms >= this.#host.stallMs) this.#announce(silence);
    if (!silence.isLong) this.#host.onLongStall(ms, false);
    silence.isLong = true;
  }

  #onOver(ms: number, isAnnounced: boolean): void {
    if (ms < LONG_STALL_MS) return;
    if (!isAnnounced && ms >= this.#host.stallMs) this.#host.onStall();
    this.#host.onLongStall(ms, true);
  }

  #announce(silence: Silence): void {
    if (!silence.isAnnounced) this.#host.onStall();
    silence.isAnnounced = true;
  }
}
