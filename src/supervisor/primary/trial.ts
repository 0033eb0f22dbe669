/** Watches a reload's successors while the old workers stand by. */
import { showText } from '../../config/show-text.js';
import type { ResponseCounts } from '../protocol.js';
import { failure, workerTitle } from './failures.js';
import { Prober } from './prober.js';
import type { WorkerProcess } from './worker-process.js';
import type { StartHost } from './worker-start.js';

const LEAST_RESPONSES = 20;
/** The successors fail above this share of 5xx, unless the old workers were at the second share or above. */
const [FAILING_SHARE, HEALTHY_SHARE] = [1 / 2, 1 / 10];

const totalOf = (all: readonly ResponseCounts[]): ResponseCounts => ({
  responses: all.reduce((sum, { responses }) => sum + responses, 0),
  serverErrors: all.reduce((sum, { serverErrors }) => sum + serverErrors, 0),
});

export class Trial {
  readonly #host: StartHost;
  /** Each with the addresses that it has taken over. */
  readonly #successors = new Map<WorkerProcess, string[]>();
  readonly #predecessors: WorkerProcess[] = [];
  readonly #probers: Prober[] = [];
  #failure: Error | undefined;

  constructor(host: StartHost) {
    this.#host = host;
  }

  /** Why the release is unhealthy, once it has been found to be. */
  get failure(): Error | undefined {
    this.#judgeResponses();
    return this.#failure;
  }

  add(successor: WorkerProcess, predecessor: WorkerProcess | undefined): void {
    const before = new Set(predecessor?.addressNames);
    this.#successors.set(
      successor,
      successor.addressNames.filter((name) => before.has(name)),
    );
    if (predecessor) this.#predecessors.push(predecessor);
    if (this.#host.settings.readyPath !== undefined) this.#keepProbing(successor);
  }

  /** Resolves after `minUptimeMs`, or once `hasFailed`. */
  async sitOut(hasFailed: () => boolean): Promise<void> {
    const { workers, settings } = this.#host;
    if (await workers.until(hasFailed, settings.minUptimeMs)) return;
    // A successor that hangs has not exited, and may not have failed a probe yet.
    if (settings.readyPath === undefined)
      for (const worker of this.#successors.keys()) this.#keepProbing(worker);
    const endedAt = performance.now();
    await workers.until(
      () => hasFailed() || this.#probers.every(({ askedAt = Infinity }) => askedAt > endedAt),
    );
    // A program that closes its server on a fatal error may be kept alive by something else.
    for (const [worker, names] of this.#successors) {
      const closed = names.filter((name) => !worker.addressNames.includes(name)).map(showText);
      if (closed.length > 0)
        this.#fail(`${workerTitle(worker)} closed ${closed.join(', ')} during the reload`);
    }
  }

  stop(): void {
    for (const prober of this.#probers) prober.stop();
  }

  #fail(message: string): void {
    this.#failure ??= failure('ERR_WORKER_UNHEALTHY', message);
  }

  /** If the old workers were failing too, the cause lies elsewhere, or this release is an attempt at the cure. */
  #judgeResponses(): void {
    const now = totalOf([...this.#successors.keys()].map(({ vitals }) => vitals));
    if (now.responses < LEAST_RESPONSES || now.serverErrors <= now.responses * FAILING_SHARE) return;
    const before = totalOf(this.#predecessors.map(({ vitals }) => vitals.recent));
    if (before.serverErrors > 0 && before.serverErrors >= before.responses * HEALTHY_SHARE) return;
    this.#fail(
      `The new workers answered ${now.serverErrors} of ${now.responses} requests with a 5xx, ` +
        `where the old ones had ${before.serverErrors} of their last ${before.responses}`,
    );
  }

  #keepProbing(worker: WorkerProcess): void {
    const { settings, workers } = this.#host;
    const what = settings.readyPath === undefined ? 'hung' : `failed ${showText(settings.readyPath)}`;
    const prober: Prober = new Prober(worker, settings.readyPath, () => {
      if (prober.failure !== undefined)
        this.#fail(`${workerTitle(worker)} ${what} during the reload (${prober.failure})`);
      workers.changed();
    });
    this.#probers.push(prober);
  }
}
