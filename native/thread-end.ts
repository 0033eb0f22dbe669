/**
 * Clean-up that happens however a thread ends. A terminated worker runs no more JavaScript, but Node still runs its
 * Node-API clean-up hooks, and a C function of one argument, such as `close`, can be such a hook as it is.
 */
import { isMainThread } from 'node:worker_threads';
import { declare, koffi, type Library } from './ffi.js';
import type { Kernel } from './kernel.js';
import type { PosixSystem } from './libc.js';
import { RUNTIME } from './runtime.js';

type Argument = number | bigint;

interface HookCalls {
  add(env: unknown, hook: unknown, argument: Argument): number;
  remove(env: unknown, hook: unknown, argument: Argument): number;
}

/** Registers `hook(argument)`, and returns the way to call it off. */
export type AtThreadEnd = (hook: unknown, argument: Argument) => () => void;

/** `runtime` is the executable. `undefined` if it has no such hooks. */
export function loadThreadEndHooks(runtime: Library): AtThreadEnd | undefined {
  let calls: HookCalls;
  try {
    calls = declare<HookCalls>(runtime, {
      add: 'int napi_add_env_cleanup_hook(void *, void *, uintptr_t)',
      remove: 'int napi_remove_env_cleanup_hook(void *, void *, uintptr_t)',
    });
  } catch {
    return undefined;
  }
  const { env } = koffi().node;
  return (hook, argument) => {
    // Node aborts on a hook that is added twice, which two installed copies of this package could bring about.
    // Deno aborts on the removal of one that is not there.
    if (RUNTIME === 'node') calls.remove(env, hook, argument);
    calls.add(env, hook, argument);
    return () => void calls.remove(env, hook, argument);
  };
}

interface StringCalls {
  strdup(text: string): Argument;
  free(pointer: Argument): void;
}

export function createThreadEndCalls({
  libc,
}: PosixSystem): Pick<Kernel, 'closeAtThreadEnd' | 'unlinkAtThreadEnd'> {
  const atThreadEnd = loadThreadEndHooks(libc.library);
  if (!atThreadEnd) return {};
  const [close, unlink] = ['close', 'unlink'].map((name): unknown => libc.library.symbol(name));
  const { strdup, free } = declare<StringCalls>(libc.library, {
    strdup: 'uintptr_t strdup(const char *)',
    free: 'void free(uintptr_t)',
  });
  return {
    // The main thread's descriptors end with the process.
    ...(!isMainThread && { closeAtThreadEnd: (fd: number) => atThreadEnd(close, fd) }),
    unlinkAtThreadEnd(path): () => void {
      const copy = strdup(path);
      const callOff = atThreadEnd(unlink, copy);
      return () => {
        callOff();
        free(copy);
      };
    },
  };
}
