/** When a worker that is starting may take its slot over. */
import { showText } from '../../config/show-text.js';
import type { Listener } from '../protocol.js';
import { Prober } from './prober.js';
import type { SupervisorSettings } from './settings.js';
import type { WorkerProcess } from './worker-process.js';
import type { Workers } from './workers.js';

/**
 * The addresses that a successor still lacks. A worker may have one that is its alone, such as a port that the system
 * picked or a path with its pid in it, and any new address of the same kind stands in for that.
 */
function lacking(
  predecessor: WorkerProcess,
  successor: WorkerProcess,
  others: readonly WorkerProcess[],
): string[] {
  const [had, has] = [new Set(predecessor.addressNames), new Set(successor.addressNames)];
  const missing = [...predecessor.listeners.values()].filter(
    ({ name, isIncidental }) => !isIncidental && !has.has(name),
  );
  if (missing.length === 0) return [];
  const shared = new Set(others.flatMap(({ addressNames }) => addressNames));
  const isPersonal = ({ name, holder }: Listener): boolean =>
    holder !== 'supervisor' ||
    (name.startsWith('unix:') && name.includes(String(predecessor.pid))) ||
    (others.length > 0 && !shared.has(name));
  const spare = [...successor.listeners.values()].filter(
    ({ name, isIncidental }) => !isIncidental && !had.has(name),
  );
  const takeSpare = ({ kind, holder }: Listener): boolean => {
    const index = spare.findIndex((other) => other.kind === kind && other.holder === holder);
    return index >= 0 && spare.splice(index, 1).length > 0;
  };
  return missing.filter((listener) => !(isPersonal(listener) && takeSpare(listener))).map(({ name }) => name);
}

export class Readiness {
  readonly #worker: WorkerProcess;
  readonly #predecessor: WorkerProcess | undefined;
  readonly #settings: SupervisorSettings;
  readonly #workers: Workers;
  #prober: Prober | undefined;

  constructor(
    worker: WorkerProcess,
    predecessor: WorkerProcess | undefined,
    settings: SupervisorSettings,
    workers: Workers,
  ) {
    this.#worker = worker;
    this.#predecessor = predecessor;
    this.#settings = settings;
    this.#workers = workers;
  }

  /** What the worker has still to do, as the end of a sentence, or `undefined` if it is ready. It starts the probes. */
  lack(needsEveryAddress = true): string | undefined {
    const worker = this.#worker;
    const { waitReady, readyPath } = this.#settings;
    // A queue's worker never listens, and is ready when it says so.
    const isPortless = waitReady && !worker.hasListened;
    if ((worker.listeners.size === 0 && !isPortless) || worker.isPending) return 'was not listening';
    if (needsEveryAddress && this.#missing().length > 0) return 'lacked an address';
    if (waitReady && !worker.hasSaidReady) return "had not sent 'ready'";
    // The answer to a probe comes behind any `bind` that the program has begun in the tick of its 'ready'.
    if (readyPath === undefined && !isPortless) return undefined;
    this.#prober ??= new Prober(worker, readyPath, () => this.#workers.changed());
    const { failure } = this.#prober;
    return failure && (readyPath ? `had not passed ${showText(readyPath)} (${failure})` : 'had not answered');
  }

  /** Names the missing addresses also of a worker that has none. */
  describeLack(): string {
    const missing = this.#missing();
    return missing.length > 0
      ? `was not listening on ${missing.map(showText).join(', ')}`
      : (this.lack() ?? 'was not ready');
  }

  stop(): void {
    this.#prober?.stop();
  }

  #missing(): string[] {
    const predecessor = this.#predecessor;
    if (!predecessor) return [];
    const others = [...this.#workers].filter(
      ({ slot, phase }) => slot !== predecessor.slot && (phase === 'serving' || phase === 'standby'),
    );
    return lacking(predecessor, this.#worker, others);
  }
}
