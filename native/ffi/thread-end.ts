/**
 * Clean-up that happens however a thread ends. A terminated worker runs no more JavaScript, but Node still runs its
 * Node-API clean-up hooks, and a C function of one argument, such as `close`, can be such a hook as it is.
 *
 * V8 terminates a thread only where a JavaScript function begins or a loop turns. So a descriptor is hooked in the
 * same breath as it is opened, and unhooked as it is closed or given away, with nothing but foreign calls in between.
 */
import { isMainThread } from 'node:worker_threads';
import type { Kernel, ThreadEndHook } from '../kernel.js';
import { RUNTIME } from '../runtime.js';
import { declare, koffi, loadLibrary, type Library } from './koffi.js';
import { settingUp } from './set-up.js';

type Argument = number | bigint;

interface HookCalls {
  add(env: unknown, hook: unknown, argument: Argument): void;
  remove(env: unknown, hook: unknown, argument: Argument): void;
}

/** Deno aborts on the removal of a hook that is not there. */
function tolerant({ add, remove }: ThreadEndHook): ThreadEndHook {
  const added = new Set<Argument>();
  return {
    add: (argument) => void (added.add(argument), add(argument)),
    remove: (argument) => void (added.delete(argument) && remove(argument)),
  };
}

/** `undefined` if the runtime has no such hooks. */
function hookOn(library: Library, functionName: string): ThreadEndHook | undefined {
  let calls: HookCalls;
  try {
    calls = declare<HookCalls>(loadLibrary(null), {
      add: 'int napi_add_env_cleanup_hook(void *, void *, uintptr_t)',
      remove: 'int napi_remove_env_cleanup_hook(void *, void *, uintptr_t)',
    });
  } catch {
    return undefined;
  }
  const { env } = koffi().node;
  const address: unknown = settingUp((): unknown => library.symbol(functionName));
  // Bound, since an arrow would be a JavaScript function.
  const hook = { add: calls.add.bind(null, env, address), remove: calls.remove.bind(null, env, address) };
  return RUNTIME === 'node' ? hook : tolerant(hook);
}

/** `undefined` in the main thread, whose descriptors end with the process. */
export function loadCloseHook(library: Library, closeName: string): ThreadEndHook | undefined {
  return isMainThread ? undefined : hookOn(library, closeName);
}

/** For a call that returns a new descriptor, or does so when `opens` says. */
export function hookingResult<Args extends unknown[]>(
  hook: ThreadEndHook,
  call: (...args: Args) => number,
  opens: (...args: Args) => boolean = () => true,
): (...args: Args) => number {
  return (...args) => {
    if (!opens(...args)) return call(...args);
    const fd = call(...args);
    if (fd < 0) return fd;
    hook.remove(fd);
    hook.add(fd);
    return fd;
  };
}

/** For a call that writes two new descriptors into the array among its arguments. */
export function hookingPair<Args extends unknown[]>(
  hook: ThreadEndHook,
  call: (...args: Args) => number,
): (...args: Args) => number {
  return (...args) => {
    const fds = args.find((argument) => argument instanceof Int32Array) as unknown as [number, number];
    const status = call(...args);
    if (status !== 0) return status;
    hook.remove(fds[0]);
    hook.add(fds[0]);
    hook.remove(fds[1]);
    hook.add(fds[1]);
    return status;
  };
}

export type Close = ((fd: number) => number) & { async(fd: number, done: () => void): void };

export function unhookingClose(hook: ThreadEndHook, close: Close): Close {
  const async: Close['async'] = (fd, done) => (hook.remove(fd), close.async(fd, done));
  return Object.assign((fd: number) => (hook.remove(fd), close(fd)), { async });
}

interface StringCalls {
  strdup(text: string): Argument;
  free(pointer: Argument): void;
}

export function createUnlinkAtThreadEnd(library: Library): NonNullable<Kernel['unlinkAtThreadEnd']> {
  const hook = hookOn(library, 'unlink');
  if (!hook) return () => () => undefined;
  const { strdup, free } = declare<StringCalls>(library, {
    strdup: 'uintptr_t strdup(const char *)',
    free: 'void free(uintptr_t)',
  });
  return (path) => {
    const copy = strdup(path);
    hook.add(copy);
    return () => {
      hook.remove(copy);
      free(copy);
    };
  };
}
