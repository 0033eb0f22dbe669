/** Takes the connections that wait in a listener's accept queue, since the kernel resets them when it closes. */
import type { SocketRef } from '../../native/socket-ref.js';
import { kernel } from '../../native/system.js';
import type { AcceptQueue } from '../../platforms/bindings/accept-queue.js';
import { optionNamed } from '../options/option.js';

/** More arrive while the program is given the first ones. A flood must not keep the listener open for ever. */
const MOST_ROUNDS = 16;
const MOST_PER_ROUND = 65_536;

/** `undefined` if the socket does not listen, or the system does not tell. */
export function queueAt(socket: SocketRef): AcceptQueue | undefined {
  try {
    return optionNamed('acceptQueue').get(socket) as AcceptQueue;
  } catch {
    return undefined;
  }
}

/** Returns whether it has emptied the queue. */
function acceptAll({ fd }: SocketRef, accepted: number[]): boolean {
  try {
    while (accepted.length < MOST_PER_ROUND) {
      const next = kernel().accept(fd);
      if (next === undefined) return true;
      accepted.push(next);
    }
  } catch {
    // The process is out of descriptors.
  }
  return false;
}

/**
 * Gives `deliver` the descriptor of each queued connection, for as long as the listener is open. Returns how many it
 * had to leave in the queue, where the system tells.
 */
export function emptyAcceptQueue(
  socket: SocketRef,
  deliver: (fd: number) => void,
  isOpen = (): boolean => true,
): number {
  socket.keepNonBlocking();
  for (let round = 0; round < MOST_ROUNDS; round++) {
    const accepted: number[] = [];
    const isEmpty = acceptAll(socket, accepted);
    // A connection that comes between here and the close is lost, so nothing else is done first.
    if (accepted.length === 0 && isEmpty) return 0;
    if (accepted.length === 0) break;
    for (const fd of accepted) deliver(fd);
    if (!isOpen()) return 0;
  }
  return queueAt(socket)?.length ?? 0;
}
