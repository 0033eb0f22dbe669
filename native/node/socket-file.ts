import { unlinkSync } from 'node:fs';
import type { Handle } from '../readiness/uv-handles.js';
import { kernel } from '../system.js';
import { wrapMethod } from './patches.js';

export function removeSocketFile(path: string): void {
  try {
    unlinkSync(path);
  } catch {
    // Someone else has removed it, or may have to: a close has no one to report to.
  }
}

/** A socket's file that is removed when this thread ends, unless one of these comes first. */
export interface FileDuty {
  /** It must come before the socket's close, after which another process may bind the path. */
  remove(): void;
  leave(): void;
}

export function takeFileDuty(path: string): FileDuty {
  const callOff = kernel().unlinkAtThreadEnd?.(path);
  return {
    leave: () => callOff?.(),
    remove(): void {
      callOff?.();
      removeSocketFile(path);
    },
  };
}

/** libuv removes only a file that it bound itself. This does so at the same moments: on close and at the thread's end. */
export function removeFileOnClose(handle: Handle, path: string): void {
  const duty = takeFileDuty(path);
  const undo = wrapMethod(handle, 'close', (_, close, args) => {
    undo();
    duty.remove();
    return close.apply(handle, args);
  });
}
