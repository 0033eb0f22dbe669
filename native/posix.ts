/** The kernel of Linux, macOS and FreeBSD. What differs between them is read from their headers. */
import type { Kernel } from './kernel.js';
import type { PosixSystem } from './libc.js';
import { createOptionCalls } from './option-calls.js';
import { createAddressCalls, createInterfaces } from './posix/addresses.js';
import { createDataCalls } from './posix/data.js';
import { createDescriptorCalls } from './posix/descriptors.js';
import { posixPollSupport } from './posix/poll-support.js';
import { createPollWatcher } from './readiness/poll.js';
import { createUnlinkAtThreadEnd } from './thread-end.js';

export function createPosixKernel(system: PosixSystem): Kernel {
  const optionCalls = createOptionCalls(system.libc, system.errors);
  const addressCalls = createAddressCalls(system, optionCalls, createInterfaces(system));
  const kernel: Kernel = {
    ...optionCalls,
    ...addressCalls,
    ...createDescriptorCalls(system, optionCalls),
    ...createDataCalls(system, addressCalls.interfaces),
    closeHook: system.libc.closeHook,
    unlinkAtThreadEnd: createUnlinkAtThreadEnd(system.libc.library),
  };
  return { ...kernel, watch: createPollWatcher(posixPollSupport(system, kernel)) };
}
