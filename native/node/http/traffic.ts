/** What Node knows of the bytes that pass through a socket. */
import type { Socket } from 'node:net';
import { wrapMethod } from '../patches.js';

interface Internals {
  readonly _handle?: { readonly reading?: boolean } | null;
  readonly _bytesDispatched?: number;
}

const internalsOf = (socket: Socket): Internals => socket as unknown as Internals;

/** The bytes that Node has passed to libuv. Unlike `bytesWritten`, it does not walk the writes that are queued. */
export const bytesDispatchedBy = (socket: Socket): number => internalsOf(socket)._bytesDispatched ?? 0;

/** While this is true, Node empties the kernel's receive queue on each turn of the loop. */
export const isReading = (socket: Socket): boolean => internalsOf(socket)._handle?.reading === true;

/** Calls `listener` before each write that has bytes, for the rest of the socket's life. */
export function beforeEachWrite(socket: Socket, listener: () => void): void {
  wrapMethod(socket, '_writeGeneric', (_, write, args) => {
    if ((args[1] as { length: number }).length > 0) listener();
    return write.apply(socket, args);
  });
}
