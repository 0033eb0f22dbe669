/** The start of one worker, from its process to its readiness. */
import { hasCode } from '../../../platforms/base/socket.js';
import { SUPERVISOR_SIGNALS } from '../protocol.js';
import { exitedError, failure, workerTitle } from './failures.js';
import { Readiness } from './readiness.js';
import type { Release } from './release.js';
import { type WorkerHost, WorkerProcess } from './worker-process.js';
import type { Workers } from './workers.js';

export interface StartHost extends WorkerHost {
  readonly workers: Workers;
}

/** Gives the error that ends a start early, once there is one. It is asked after each change. */
export type Objection = () => Error | undefined;

export interface Start {
  readonly slot: number;
  readonly release: Release;
  /** The worker whose addresses it must have. */
  readonly model: WorkerProcess | undefined;
  /** Without this, a worker that has only some of those addresses when the time is up counts as ready. */
  readonly needsEveryAddress: boolean;
  readonly objection: Objection;
  /** It is called as soon as the start has failed, before the worker has exited. */
  readonly onFailure: (() => void) | undefined;
}

/** Such a signal can reach a worker through its process group before the preload is there to catch it. */
const wasHitEarly = ({ exit, listeners }: WorkerProcess): boolean =>
  listeners.size === 0 && SUPERVISOR_SIGNALS.some((name) => name === exit?.signal);

const MOST_EARLY_HITS = 3;
export const SLOW_START_MS = 3000;

/** Resolves to a worker that is ready. After a failure it rejects once that worker has exited. */
export async function startWorkerProcess(
  host: StartHost,
  start: Start,
  earlyHits = 0,
): Promise<WorkerProcess> {
  const { workers, settings } = host;
  const { objection } = start;
  const objected = objection();
  if (objected) throw objected;
  const worker = new WorkerProcess(start.slot, start.release, host);
  const failedSpawn = worker.spawn();
  if (failedSpawn) await failedSpawn;

  const readiness = new Readiness(worker, start.model, settings, workers);
  const isOver = (): boolean => worker.isLeaving || objection() !== undefined || !readiness.lack();
  const slowTimer = setTimeout(
    () =>
      host.notify({ kind: 'slow-start', slot: start.slot, pid: worker.pid, lack: readiness.describeLack() }),
    SLOW_START_MS,
  );
  const isInTime =
    (await workers.until(isOver, settings.startTimeoutMs)) ||
    (!start.needsEveryAddress && !readiness.lack(false));
  const late = isInTime
    ? undefined
    : failure(
        'ETIMEDOUT',
        `${workerTitle(worker)} ${readiness.describeLack()} after ${settings.startTimeoutMs} ms`,
      );
  clearTimeout(slowTimer);
  readiness.stop();
  if (wasHitEarly(worker) && earlyHits < MOST_EARLY_HITS)
    return startWorkerProcess(host, start, earlyHits + 1);

  const ownError = worker.isLeaving ? exitedError(worker) : late;
  const error = objection() ?? (ownError && (worker.refusedWith ?? ownError));
  if (!error) return worker;
  if (hasCode(error, 'ERR_SUPERVISOR_STOPPED')) worker.retire('stop');
  else worker.retire('start', error);
  start.onFailure?.();
  await workers.until(() => worker.phase === 'exited');
  throw error;
}
