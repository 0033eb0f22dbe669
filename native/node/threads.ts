/** Patches for a program that does not know that this package is loaded into its threads. */
import { syncBuiltinESMExports } from 'node:module';
import threads, { type Worker, type WorkerOptions } from 'node:worker_threads';
import { beforeEndingThread, shareSetUps } from '../ffi/set-up.js';
import { wrapMethod } from './patches.js';

let isGuarding = false;

/** Keeps `terminate()`, and this thread's exit, from ending a thread at a moment at which koffi would abort. */
export function guardThreadEnds(): void {
  if (isGuarding) return;
  isGuarding = true;
  shareSetUps();
  wrapMethod(threads.Worker.prototype, 'terminate', (worker, terminate, args) => {
    if (worker.threadId > 0) beforeEndingThread(worker.threadId);
    return terminate.apply(worker, args);
  });
  process.on('exit', () => beforeEndingThread(threads.threadId));
}

/** A thread is refused the flags that are for the whole process, and the error lists them. */
function withoutRefused(flags: readonly string[], { message }: Error): string[] {
  const refused = message.slice(message.indexOf(': ') + 2).split(', ');
  const isRefused = (flag = ''): boolean => refused.some((each) => each.split(' ')[0] === flag);
  return flags.filter((flag, at) => !isRefused(flag) && (flag.startsWith('-') || !isRefused(flags[at - 1])));
}

/**
 * A thread inherits the flags that the process was started with, whatever has become of `process.execArgv` and
 * `NODE_OPTIONS`. While `isNeeded` says so, it gets their present values instead.
 */
export function givePresentFlagsToThreads(isNeeded: () => boolean): void {
  function construct(Class: typeof Worker, args: unknown[], target: typeof Worker): Worker {
    const [file, options = {}] = args as [unknown, WorkerOptions | null | undefined];
    if (!options || options.execArgv || !isNeeded()) return Reflect.construct(Class, args, target) as Worker;
    const start = (execArgv: string[]): Worker =>
      Reflect.construct(Class, [file, { ...options, execArgv }], target) as Worker;
    try {
      return start(process.execArgv);
    } catch (error) {
      if ((error as NodeJS.ErrnoException).code !== 'ERR_WORKER_INVALID_EXEC_ARGV') throw error;
      return start(withoutRefused(process.execArgv, error as Error));
    }
  }
  Object.assign(threads, { Worker: new Proxy(threads.Worker, { construct }) });
  syncBuiltinESMExports();
}
