/** The kernel of Windows. It has no Unix sockets, and a descriptor is a SOCKET. */
import { isMainThread } from 'node:worker_threads';
import { koffi, koffiBinary } from './ffi.js';
import type { Kernel } from './kernel.js';
import { createOptionCalls } from './option-calls.js';
import { createPollWatcher } from './readiness/poll.js';
import { loadThreadEndHooks } from './thread-end.js';
import { createWinsockAddressCalls } from './winsock/addresses.js';
import { createDataCalls } from './winsock/data.js';
import { createDescriptorCalls } from './winsock/descriptors.js';
import type { WinsockSystem } from './winsock/library.js';

function createThreadEndCalls({ libc }: WinsockSystem): Pick<Kernel, 'closeAtThreadEnd'> {
  // The main thread's sockets end with the process.
  const atThreadEnd = isMainThread ? undefined : loadThreadEndHooks(koffi().load(null));
  const close: unknown = libc.library.symbol('closesocket');
  return atThreadEnd ? { closeAtThreadEnd: (fd) => atThreadEnd(close, fd) } : {};
}

export function createWinsockKernel(system: WinsockSystem): Kernel {
  const optionCalls = createOptionCalls(system.libc, system.errors);
  const addressCalls = createWinsockAddressCalls(system, optionCalls);
  const watch = createPollWatcher({
    pinKoffi: () => void system.libc.loadLibrary(koffiBinary()),
    // Here a poll handle disturbs no other reader of its socket, and survives the socket's close.
    borrow(fd) {
      addressCalls.shapeOf(fd);
      return { fd, release: () => undefined };
    },
  });
  return {
    ...optionCalls,
    ...addressCalls,
    ...createDescriptorCalls(system, { ...optionCalls, ...addressCalls }),
    ...createDataCalls(system, addressCalls),
    ...createThreadEndCalls(system),
    watch,
  };
}
