/**
 * koffi aborts the process if a thread is terminated while it loads or declares a function, though not while it calls
 * one. So threads say in shared memory when they do that, and whoever ends a thread first waits for them.
 */
import { getEnvironmentData, setEnvironmentData, threadId } from 'node:worker_threads';

interface Family {
  /** The count of threads that are setting up, and then a mark for each thread that is being ended. */
  readonly cells: Int32Array;
  /** This thread and those above it, since the end of any of them ends this one. */
  readonly lineage: readonly number[];
}

const KEY = 'sockwright.threads.1';
const [BUSY, MARKS] = [0, 1024];
/** Setting up takes milliseconds. This limit is for a thread that has died meanwhile, as of a lack of memory. */
const LONGEST_WAIT_MS = 2000;

let isSettingUp = false;
/** An `'exit'` listener, here or above, may still need this thread's koffi, and must not wait for its end. */
let isExiting = false;

const family = (): Family | undefined => getEnvironmentData(KEY) as Family | undefined;
const markOf = (id: number): number => 1 + (id % MARKS);
const isMarked = (cells: Int32Array, id: number): boolean => Atomics.load(cells, markOf(id)) === id + 1;

/** Has the threads that this one starts from now on take part. */
export function shareSetUps(): void {
  const { cells = new Int32Array(new SharedArrayBuffer(4 * (1 + MARKS))), lineage = [] } = family() ?? {};
  setEnvironmentData(KEY, { cells, lineage: [...lineage, threadId] });
}

/** Returns once no thread is setting up. The thread with this id, and those below it, will not begin to. */
export function beforeEndingThread(id: number): void {
  const { cells } = family() as Family;
  isExiting ||= id === threadId;
  Atomics.store(cells, markOf(id), id + 1);
  for (let count; (count = Atomics.load(cells, BUSY)) > 0;)
    if (Atomics.wait(cells, BUSY, count, LONGEST_WAIT_MS) === 'timed-out') Atomics.store(cells, BUSY, 0);
}

/** Runs a call that loads koffi, or has it declare or look up something. */
export function settingUp<T>(work: () => T): T {
  const { cells, lineage = [] } = (threadId === 0 || isSettingUp ? undefined : family()) ?? {};
  if (!cells) return work();
  const isDoomed = (): boolean => !isExiting && [...lineage, threadId].some((id) => isMarked(cells, id));
  const change = (by: number): unknown => (Atomics.add(cells, BUSY, by), Atomics.notify(cells, BUSY));
  // The marks are read after the count has gone up, so that one side or the other is sure to see it.
  change(1);
  if (isDoomed()) {
    change(-1);
    // The thread's end interrupts this wait.
    Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, LONGEST_WAIT_MS);
    isExiting = true;
    change(1);
  }
  isSettingUp = true;
  try {
    return work();
  } finally {
    isSettingUp = false;
    change(-1);
  }
}
