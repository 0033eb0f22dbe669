/** Tells the supervisor a worker's counts. No timer runs while the worker has no connection. */
import type { LoadReport, Send } from '../protocol.js';

/** A change is reported after this long, together with those that follow it. */
const SOON_MS = 40;
/** No event says that a connection has gone quiet, or has been sent to a child process. */
const RECOUNT_MS = 250;
/** A shorter delay of the event loop is not worth a message of its own. */
const NOTABLE_DELAY_MS = 20;

type Counts = Omit<LoadReport, 'delayMs'>;

interface Wait {
  readonly timer: NodeJS.Timeout;
  readonly ms: number;
  readonly dueAt: number;
  readonly activeAtStart: number;
}

const activeMs = (): number => performance.eventLoopUtilization().active;

/** A timer that is late by more than its own length was held up from some time before it was due, while the loop was active. */
function delayOf({ ms, dueAt, activeAtStart }: Wait): number {
  const lateMs = Math.max(performance.now() - dueAt, 0);
  return lateMs < ms ? lateMs : Math.max(lateMs, Math.min(lateMs + ms, activeMs() - activeAtStart));
}

export class LoadReports {
  readonly #send: Send;
  readonly #takeCounts: () => Counts;
  #wait: Wait | undefined;
  #delayMs = 0;
  #connections = 0;

  /** `takeCounts` gives what has happened since it was last called. */
  constructor(send: Send, takeCounts: () => Counts) {
    this.#send = send;
    this.#takeCounts = takeCounts;
  }

  /** It is called before the program gets a request, so the timer also measures a handler that blocks. */
  readonly soon = (): void => {
    if (this.#wait?.ms !== SOON_MS) this.#waitFor(SOON_MS);
  };

  readonly now = (): void => {
    this.#endWait();
    const [counts, delayMs] = [this.#takeCounts(), Math.round(this.#delayMs)];
    const { connections, listeners, responsesByClass } = counts;
    const hasNews =
      connections !== this.#connections ||
      listeners.length > 0 ||
      responsesByClass.some(Boolean) ||
      delayMs >= NOTABLE_DELAY_MS;
    if (hasNews) this.#send({ type: 'load', ...counts, delayMs });
    [this.#connections, this.#delayMs] = [connections, 0];
    if (connections > 0) this.#waitFor(RECOUNT_MS);
  };

  #waitFor(ms: number): void {
    this.#endWait();
    this.#wait = {
      timer: setTimeout(this.now, ms).unref(),
      ms,
      dueAt: performance.now() + ms,
      activeAtStart: activeMs(),
    };
  }

  #endWait(): void {
    if (!this.#wait) return;
    clearTimeout(this.#wait.timer);
    this.#delayMs = Math.max(this.#delayMs, delayOf(this.#wait));
    this.#wait = undefined;
  }
}
