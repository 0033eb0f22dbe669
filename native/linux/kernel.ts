import type { PosixSystem } from '../ffi/libc.js';
import { whenNeeded } from '../ffi/when-needed.js';
import type { Kernel } from '../kernel.js';
import { createPosixKernel } from '../posix/kernel.js';
import { createEpollWatcher } from '../readiness/epoll.js';
import { createSocketFilters } from './filters.js';
import { createNamespaceEntry } from './namespaces.js';
import { createOrphanReaper } from './orphans.js';
import { createProcessOpener } from './other-process.js';
import { setProgram } from './programs.js';
import { createTransferCalls } from './transfer.js';

export function createLinuxKernel(system: PosixSystem): Kernel {
  const posix = createPosixKernel(system);
  const watch = whenNeeded(() => createEpollWatcher(system, posix));
  return {
    ...posix,
    ...createTransferCalls(system, posix),
    marksDatagrams: true,
    watch,
    watchBorrowed: watch,
    filters: createSocketFilters(system, posix),
    steer: (fd, program) => setProgram(system.headers, posix, fd, 'SO_ATTACH_REUSEPORT_CBPF', program),
    inNamespace: whenNeeded(() => createNamespaceEntry(system, posix)) as Kernel['inNamespace'],
    openProcess: whenNeeded(() => createProcessOpener(system)),
    reapOrphans: whenNeeded(() => createOrphanReaper(system)),
  };
}
