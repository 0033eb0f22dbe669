/** Pings every worker, and has those that hang or use too much memory replaced one at a time. */
import { TaskQueue } from '../task-queue.js';
import type { Slot } from './slot.js';
import type { WorkerProcess } from './worker-process.js';
import type { StartHost } from './worker-start.js';

/** Each check wakes every worker, and more than two a second would show in an idle service's CPU time. */
const SHORTEST_CHECK_MS = 500;
const LONGEST_CHECK_MS = 1000;
/** A program that is over the limit from its start, or cannot start, is not replaced more often than this. */
const MEMORY_PAUSE_MS = 2000;
/** A check that is this late shows a pause of this process. */
const PAUSE_MS = 250;
const BYTES_PER_MB = 2 ** 20;

interface HealthHost extends StartHost {
  readonly isStopping: () => boolean;
  slotOf(worker: WorkerProcess): Slot | undefined;
  /** It is called about once a second. */
  onCheck(): void;
  /** Runs a task in turn with reloads and scalings. */
  inTurn(task: () => Promise<void>): Promise<void>;
}

export interface Health {
  /** Whether this process has been paused within this much time. */
  wasPausedWithin(ms: number): boolean;
  stop(): void;
}

export function watchHealth(host: HealthHost): Health {
  const { workers, settings, isStopping } = host;
  const { hangTimeoutMs = Infinity, maxMemoryMb = Infinity, startTimeoutMs } = settings;
  // Hung workers have a queue of their own, since they cannot wait for a long reload.
  const hangs = new TaskQueue();
  const treated = { hang: new Set<WorkerProcess>(), memory: new Set<WorkerProcess>() };

  const checkEveryMs = Math.min(Math.max(hangTimeoutMs / 2, SHORTEST_CHECK_MS), LONGEST_CHECK_MS);
  let timer: NodeJS.Timeout | undefined;
  let [dueAt, resumedAt] = [Infinity, -Infinity];
  const isOverdue = (): boolean => performance.now() - dueAt >= PAUSE_MS;

  const silenceOf = (worker: WorkerProcess): number => (worker.answersPings ? worker.pulse.silentMs : 0);
  const isHung = (worker: WorkerProcess): boolean => silenceOf(worker) >= hangTimeoutMs;
  const isBloated = (worker: WorkerProcess): boolean =>
    maxMemoryMb < Infinity &&
    performance.now() - worker.startedAt >= MEMORY_PAUSE_MS &&
    worker.memoryBytes > maxMemoryMb * BYTES_PER_MB;

  async function killHung(worker: WorkerProcess): Promise<void> {
    if (!isHung(worker)) return;
    worker.kill('hang');
    if (worker.phase !== 'serving') return;
    const hasSuccessor = (): boolean =>
      [...workers].some(
        (other) => other !== worker && other.slot === worker.slot && other.phase === 'serving',
      );
    await workers.until(() => isStopping() || !host.slotOf(worker) || hasSuccessor(), startTimeoutMs);
  }

  async function replaceBloated(worker: WorkerProcess): Promise<void> {
    const slot = host.slotOf(worker);
    if (!slot || worker.phase !== 'serving' || !isBloated(worker)) return;
    try {
      await slot.tryWorker(slot.runnableRelease);
      slot.countRestart();
      slot.commit('memory');
    } catch (error) {
      if (isStopping()) return;
      process.emitWarning(
        `Slot ${slot.index} is over maxMemoryMb, and could not be replaced: ${(error as Error).message}`,
        {
          code: 'SOCKWRIGHT_RESTART_FAILED',
        },
      );
      await workers.until(isStopping, MEMORY_PAUSE_MS);
    }
  }

  function treat(patients: Set<WorkerProcess>, worker: WorkerProcess, cure: () => Promise<void>): void {
    if (patients.has(worker)) return;
    patients.add(worker);
    // It rejects only once the supervisor has stopped.
    void cure()
      .catch(() => undefined)
      .finally(() => patients.delete(worker));
  }

  function check(): void {
    if (isOverdue()) resumedAt = performance.now();
    host.onCheck();
    let nextMs = checkEveryMs;
    for (const worker of workers) {
      if (worker.phase === 'starting') continue;
      if (worker.answersPings) worker.pulse.ask();
      const silentMs = silenceOf(worker);
      if (silentMs >= hangTimeoutMs) {
        treat(treated.hang, worker, () => hangs.add(() => killHung(worker)));
        continue;
      }
      if (silentMs > 0) nextMs = Math.min(nextMs, hangTimeoutMs - silentMs);
      if (worker.phase !== 'serving' || isStopping() || !isBloated(worker)) continue;
      // A replacement would have to wait for the trial's end, and would run the release that leaks.
      if (host.slotOf(worker)?.canRollBack) worker.retire('memory');
      else treat(treated.memory, worker, () => host.inTurn(() => replaceBloated(worker)));
    }
    checkAfter(nextMs);
  }

  function checkAfter(delayMs: number): void {
    dueAt = performance.now() + delayMs;
    timer = setTimeout(check, delayMs).unref();
  }

  checkAfter(checkEveryMs);
  return {
    wasPausedWithin: (ms) => isOverdue() || performance.now() - resumedAt < ms,
    stop(): void {
      clearTimeout(timer);
      workers.changed();
    },
  };
}
