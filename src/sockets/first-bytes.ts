import { kernel } from '../../native/system.js';
import type { FirstBytes } from './worker-link.js';

/** Reads a connection's first bytes from the kernel, where those that are not taken stay. */
export const firstBytesOf = (descriptor: () => number): FirstBytes => ({
  peek(count): Buffer | undefined {
    const room = Buffer.allocUnsafe(count);
    const length = kernel().receive(descriptor(), room, true);
    return length === undefined ? undefined : room.subarray(0, length);
  },
  take: (count) => kernel().receive(descriptor(), Buffer.allocUnsafe(count)) ?? 0,
});
