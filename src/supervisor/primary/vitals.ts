/** One worker's figures, as it reports them. `status`, a reload's trial and the metrics all read these. */
import type { LoadReport, ResponseCounts } from '../protocol.js';
import type { Counters } from './counters.js';

/** `eventLoopDelayMs` is the longest delay in this much time. */
const DELAY_WINDOW_MS = 10_000;
const SERVER_ERROR_CLASS = 5;

export class Vitals implements ResponseCounts {
  connections = 0;
  responses = 0;
  serverErrors = 0;
  /** Its last few responses. */
  recent: ResponseCounts = { responses: 0, serverErrors: 0 };
  cpuMs = 0;
  /** As it last said, where the system does not tell. */
  memoryBytes = 0;
  readonly #slot: number;
  readonly #counters: Counters;
  /** Each is longer than all that follow it, so the first one that is recent enough is the longest. */
  #delays: { readonly at: number; readonly ms: number }[] = [];

  constructor(slot: number, counters: Counters) {
    this.#slot = slot;
    this.#counters = counters;
  }

  get eventLoopDelayMs(): number {
    return this.#delays.find(({ at }) => performance.now() - at < DELAY_WINDOW_MS)?.ms ?? 0;
  }

  noteLoad({ connections, responsesByClass, recent }: LoadReport): void {
    this.connections = connections;
    this.recent = recent;
    responsesByClass.forEach((count, index) => {
      this.#counters.responses.add(index + 1, count);
      this.responses += count;
      if (index + 1 === SERVER_ERROR_CLASS) this.serverErrors += count;
    });
  }

  noteCpu(cpuMs: number): void {
    this.#counters.cpuMs.add(this.#slot, Math.max(cpuMs - this.cpuMs, 0));
    this.cpuMs = cpuMs;
  }

  noteDelay(ms: number): void {
    const at = performance.now();
    this.#delays = [
      ...this.#delays.filter((old) => old.ms > ms && at - old.at < DELAY_WINDOW_MS),
      { at, ms },
    ];
  }
}
