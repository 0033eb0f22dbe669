import type { PosixSystem } from '../ffi/libc.js';
import { whenNeeded } from '../ffi/when-needed.js';
import type { Kernel, TransferCalls } from '../kernel.js';
import { createConnect } from './connect.js';
import { createCopier } from './copier.js';
import { createBatchReaderOpener } from './receive-many.js';
import { createSendMany } from './send-many.js';
import { createShortcuts } from './shortcuts.js';
import { createPipePool } from './splice.js';

/** The ways to move data that only Linux has, and its cheaper ways to open and close a connection. */
export function createTransferCalls(
  system: PosixSystem,
  posix: Kernel,
): TransferCalls & Pick<Kernel, 'connect'> {
  return {
    connect: whenNeeded(() => createConnect(system, posix)),
    ...createShortcuts(system, posix),
    copier: createCopier(system),
    takeSplicePipe: whenNeeded(() => createPipePool(system, posix)),
    sendMany: whenNeeded(() => createSendMany(system, posix)),
    openBatchReader: whenNeeded(() => createBatchReaderOpener(system)),
  };
}
