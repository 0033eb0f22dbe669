/** Writes the log's lines to standard error without ever waiting for its reader. */
import { writeWithoutWaiting } from '../../../native/node/stdio.js';
import { hasCode } from '../../../platforms/base/socket.js';

const RETRY_MS = 50;
/** Lines past this much are dropped, and counted. */
const MOST_UNWRITTEN_BYTES = 256 * 1024;
/** At the end, the reader gets this many tries. */
const LAST_TRIES = 20;

export class LogOutput {
  readonly #unwritten: Buffer[] = [];
  readonly #onDropped: (count: number) => void;
  #bytes = 0;
  #dropped = 0;
  #retryTimer: NodeJS.Timeout | undefined;

  /** `onDropped` is called once the reader has caught up. */
  constructor(onDropped: (count: number) => void) {
    this.#onDropped = onDropped;
    // A log that can no longer be written, as after its terminal has closed, must not end the service.
    process.stderr.removeAllListeners('error').on('error', () => undefined);
  }

  write(line: string): void {
    if (this.#dropped > 0 || this.#bytes >= MOST_UNWRITTEN_BYTES) return void this.#dropped++;
    const bytes = Buffer.from(`${line}\n`);
    this.#unwritten.push(bytes);
    this.#bytes += bytes.length;
    this.#flush();
  }

  /** Resolves once all is written, or the reader has stopped taking it. */
  async finish(): Promise<void> {
    for (let tries = 0; this.#bytes > 0 && tries < LAST_TRIES; tries++)
      await new Promise((resolve) => setTimeout(resolve, RETRY_MS));
  }

  #flush(): void {
    for (let next; (next = this.#unwritten[0]);) {
      const written = writeSome(next);
      this.#bytes -= written;
      if (written === next.length) this.#unwritten.shift();
      else {
        this.#unwritten[0] = next.subarray(written);
        clearTimeout(this.#retryTimer);
        this.#retryTimer = setTimeout(() => this.#flush(), RETRY_MS).unref();
        return;
      }
    }
    const dropped = this.#dropped;
    this.#dropped = 0;
    if (dropped > 0) this.#onDropped(dropped);
  }
}

/** What can never be written counts as written. */
function writeSome(bytes: Buffer): number {
  try {
    return writeWithoutWaiting(process.stderr, bytes);
  } catch (error) {
    return hasCode(error, 'EAGAIN') ? 0 : bytes.length;
  }
}
