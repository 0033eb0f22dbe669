import { realNowMs, setRealTimeout } from '../../../native/readiness/timers.js';
import { pollDelays } from '../../sockets/waits.js';
import { type End, undeliveredBytesOf } from './end.js';
import type { Flow } from './flow.js';

/** A receiver that takes nothing for this long is reset without the rest. */
const PATIENCE_MS = 2000;

/**
 * Delivers what a side sent before it reset, such as a backend's refusal of an upload. A reset discards the send buffer,
 * so it has to wait until the other side has acknowledged those bytes. No event tells of that.
 */
export class LastWords {
  readonly #flow: Flow;
  readonly #sink: End;
  readonly #onDone: () => void;
  readonly #backoff = pollDelays();
  #timer: NodeJS.Timeout | undefined;
  #delivered = -Infinity;
  #movedAt = 0;

  constructor(flow: Flow, sink: End, onDone: () => void) {
    this.#flow = flow;
    this.#sink = sink;
    this.#onDone = onDone;
  }

  /** It is called once to begin, and then whenever the sink may have room. */
  carryOn(): void {
    this.#backoff.reset();
    this.#poll();
  }

  #poll(): void {
    this.stop();
    if (!this.#isWorthWaiting()) return this.#onDone();
    this.#timer = setRealTimeout(() => this.#poll(), this.#backoff.next());
  }

  stop(): void {
    this.#timer?.close();
  }

  #isWorthWaiting(): boolean {
    const [flow, sink] = [this.#flow, this.#sink];
    try {
      const isWritten = flow.salvage();
      const undelivered = undeliveredBytesOf(sink);
      if (isWritten && (undelivered === 0 || flow.count === 0)) return false;
      sink.checkFailure();
      sink.want(false, !isWritten);
      if (flow.count - undelivered !== this.#delivered) this.#movedAt = realNowMs();
      this.#delivered = flow.count - undelivered;
      return realNowMs() - this.#movedAt < PATIENCE_MS;
    } catch {
      // The receiver has failed too. The relay reports the first failure.
      return false;
    }
  }
}
