/** The kernel of Linux, macOS and FreeBSD. What differs between them is read from their headers. */
import { createAddressCalls } from '../common/addresses.js';
import { createOptionCalls } from '../common/options.js';
import { checked, type PosixSystem } from '../ffi/libc.js';
import { createUnlinkAtThreadEnd } from '../ffi/thread-end.js';
import { allWhenNeeded, whenNeeded } from '../ffi/when-needed.js';
import type { Kernel } from '../kernel.js';
import { createPollWatcher } from '../readiness/poll.js';
import { createDataCalls, DATA_CALLS } from './data.js';
import { createDescriptorCalls } from './descriptors.js';
import { createInterfaces } from './interfaces.js';
import { posixPollSupport } from './poll-support.js';

export function createPosixKernel(system: PosixSystem): Kernel {
  const optionCalls = createOptionCalls(system.libc, system.errors);
  const addressCalls = createAddressCalls(system, optionCalls, createInterfaces(system));
  const kernel: Kernel = {
    ...optionCalls,
    ...addressCalls,
    ...createDescriptorCalls(system, optionCalls),
    ...allWhenNeeded(DATA_CALLS, () => createDataCalls(system, addressCalls.interfaces)),
    queryInt(fd, request): number {
      const answer = Buffer.allocUnsafe(4).fill(0);
      checked(system, 'ioctl', system.libc.ioctl(fd, request, 'void *', answer));
      return answer.readInt32LE();
    },
    closeHook: system.libc.closeHook,
    unlinkAtThreadEnd: whenNeeded(() => createUnlinkAtThreadEnd(system.libc.library)),
  };
  return { ...kernel, watch: createPollWatcher(posixPollSupport(system, kernel)) };
}
