/** What the kernel knows about a connection and Node does not. The first question loads koffi. */
import type { Socket } from 'node:net';
import { borrowFromNode } from '../../../native/node/borrow.js';
import { isReading } from '../../../native/node/http/traffic.js';
import type { SocketRef } from '../../../native/socket-ref.js';
import { currentPlatform } from '../../../native/system.js';
import type { LastTraffic } from '../../../platforms/bindings/last-traffic.js';

/** A Windows pipe is no socket, an emulator refuses some questions, and a deploy may have deleted koffi. */
function ask<T>(socket: Socket, question: (ref: SocketRef) => T): T | undefined {
  try {
    const ref = borrowFromNode(socket);
    return ref && question(ref);
  } catch {
    return undefined;
  }
}

function queueSize(socket: Socket, name: 'sendQueueBytes' | 'receiveQueueBytes'): number | undefined {
  const binding = currentPlatform()?.binding(name);
  return binding && ask(socket, (ref) => binding.get(ref) as number);
}

export function kernelHoldsBytes(socket: Socket): boolean {
  // A close still delivers a send queue of unknown size, but unread bytes would turn the close into a reset.
  // Linux counts the end of the stream as a byte.
  if ((queueSize(socket, 'sendQueueBytes') ?? 0) > Number(socket.writableEnded)) return true;
  return !isReading(socket) && queueSize(socket, 'receiveQueueBytes') !== 0;
}

/** `undefined` where the kernel does not tell. */
export function lastTrafficOf(socket: Socket): LastTraffic | undefined {
  const platform = currentPlatform();
  if (!platform?.lastTraffic) return undefined;
  return ask(socket, (ref) =>
    ref.kind === 'tcp' ? platform.lastTraffic?.(ref, platform.headers) : undefined,
  );
}
