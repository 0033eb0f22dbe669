/**
 * Winsock's `accept` first looks whether a connection waits, and then takes it with a call that blocks. If another
 * process takes it in between, even a non-blocking socket blocks until the next client comes. A mutex keeps them apart.
 */
import { declare, loadLibrary } from '../ffi/koffi.js';
import type { Kernel } from '../kernel.js';
import type { WinsockSystem } from './library.js';

interface MutexCalls {
  create(attributes: null, isOwner: 0, name: string): number;
  acquire(mutex: number, timeoutMs: number): number;
  release(mutex: number): number;
}

/** The holder keeps it for microseconds, unless it has been suspended. */
const LONGEST_WAIT_MS = 100;
/** `WAIT_OBJECT_0`, and `WAIT_ABANDONED`, which says that the last holder died with it. */
const ACQUIRED = [0, 0x80];

export function createLockedAccept(
  { errors }: WinsockSystem,
  accept: Kernel['accept'],
): Required<Pick<Kernel, 'accept' | 'lockAccepts'>> {
  let lock: { readonly calls: MutexCalls; readonly mutex: number } | undefined;
  return {
    lockAccepts(name): void {
      if (lock) return;
      const calls = declare<MutexCalls>(loadLibrary('kernel32.dll'), {
        create: 'intptr_t CreateMutexW(void *, int, str16)',
        acquire: 'uint32_t WaitForSingleObject(intptr_t, uint32_t)',
        release: 'int ReleaseMutex(intptr_t)',
      });
      const mutex = calls.create(null, 0, `Local\\${name}`);
      if (!mutex) throw errors.refusal('EACCES', 'accept', `the mutex ${name} could not be opened`);
      lock = { calls, mutex };
    },
    accept(fd): number | undefined {
      if (!lock) return accept(fd);
      if (!ACQUIRED.includes(lock.calls.acquire(lock.mutex, LONGEST_WAIT_MS))) return undefined;
      try {
        return accept(fd);
      } finally {
        lock.calls.release(lock.mutex);
      }
    },
  };
}
