/** Which descriptors this thread owns. Each is closed exactly once: by its owner, or when the thread ends. */
import type { SocketRef } from './socket-ref.js';
import { kernel, platform } from './system.js';

/** By descriptor. A Map that entries keep passing through would hold the old ones until the next full collection. */
const owned: (SocketRef | undefined)[] = [];

/** If the number is still on record, it was closed behind its owner's back, and that owner loses it. */
export function takeOwnership(socket: SocketRef): void {
  // One that was opened here is hooked already, and one that was adopted is not.
  const hook = kernel().closeHook;
  hook?.remove(socket.fd);
  hook?.add(socket.fd);
  owned[socket.fd] = socket;
}

export const isOwned = (socket: SocketRef): boolean => owned[socket.fd] === socket;

/** The socket that has this number, if this thread owns it. */
export const ownedRef = (fd: number): SocketRef | undefined => owned[fd];

/** Gives the descriptor up, open. */
export function releaseOwned(socket: SocketRef): void {
  if (!isOwned(socket)) return;
  owned[socket.fd] = undefined;
  kernel().closeHook?.remove(socket.fd);
}

/** It never blocks and never throws. */
export function closeOwned(socket: SocketRef): void {
  if (!isOwned(socket)) return;
  owned[socket.fd] = undefined;
  if (!closeIfLingering(socket)) kernel().close(socket.fd);
}

/** A close with a linger time waits for unsent data, even on a non-blocking socket. */
function closeIfLingering(socket: SocketRef): boolean {
  if (!socket.mayLinger || kernel().mayLinger?.(socket.fd) === false) return false;
  const linger = platform().binding('lingerMs');
  try {
    if (socket.type !== 'stream' || !linger?.get(socket)) return false;
    if (kernel().closeOnThreadPool(socket.fd)) return true;
    // Without a linger time the kernel still sends what is queued; only the wait for it is given up.
    linger.set?.(socket, null);
  } catch {
    // A socket that answers no option has no connection left to wait for.
  }
  return false;
}
