/** Which descriptors this thread owns. Each is closed exactly once: by its owner, or when the thread ends. */
import type { SocketShape } from '../platforms/socket.js';
import { SocketView } from './socket-view.js';
import { kernel, platform } from './system.js';

/** By descriptor. A Map that entries keep passing through would hold the old ones until the next full collection. */
const owners: (Ownership | undefined)[] = [];

export class Ownership {
  readonly socket: SocketView;
  #isHeld = true;

  constructor(fd: number, shape: SocketShape | undefined) {
    // If the kernel has handed out a number that is still owned, it was closed behind its owner's back.
    const stale = owners[fd];
    if (stale) stale.#forget();
    this.socket = new SocketView(fd, shape);
    // One that was opened here is hooked already, and one that was adopted is not.
    const hook = kernel().closeHook;
    hook?.remove(fd);
    hook?.add(fd);
    owners[fd] = this;
  }

  get isHeld(): boolean {
    return this.#isHeld;
  }

  /** Gives the descriptor up, open. */
  release(): void {
    if (!this.#isHeld) return;
    this.#forget();
    kernel().closeHook?.remove(this.socket.fd);
  }

  /** Never blocks and never throws. */
  close(): void {
    if (!this.#isHeld) return;
    this.#forget();
    if (!closeIfLingering(this.socket)) kernel().close(this.socket.fd);
  }

  #forget(): void {
    this.#isHeld = false;
    owners[this.socket.fd] = undefined;
  }
}

/** A close with a linger time waits for unsent data, even on a non-blocking socket. */
function closeIfLingering(socket: SocketView): boolean {
  if (socket.isPristine || kernel().mayLinger?.(socket.fd) === false) return false;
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

/** The view of a descriptor that this thread owns. */
export function ownedView(fd: number): SocketView | undefined {
  return owners[fd]?.socket;
}
