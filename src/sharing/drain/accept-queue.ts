/** Takes the connections that wait in a listener's accept queue, since the kernel resets them when it closes. */
import { Server } from 'node:net';
import { borrowFromHandle } from '../../../native/node/borrow.js';
import { rawHandleOf } from '../../../native/node/handles.js';
import { deliverConnection, isHeldBack } from '../../../native/node/taking.js';
import type { Handle } from '../../../native/readiness/uv-handles.js';
import type { SocketRef } from '../../../native/socket-ref.js';
import { currentPlatform, kernel } from '../../../native/system.js';
import type { AcceptQueue } from '../../../platforms/bindings/accept-queue.js';

/** More arrive while the program is given the first ones. A flood must not keep the listener open for ever. */
const MOST_ROUNDS = 16;
const MOST_PER_ROUND = 65_536;

/** A cluster worker's server and a Windows pipe have no socket, and a deploy may have deleted koffi. */
function socketOf(handle: Handle): SocketRef | undefined {
  try {
    const socket = borrowFromHandle(handle);
    socket.keepNonBlocking();
    return socket;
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

function queueLength(socket: SocketRef): number {
  try {
    return (currentPlatform()?.binding('acceptQueue')?.get(socket) as AcceptQueue | undefined)?.length ?? 0;
  } catch {
    return 0;
  }
}

/** Gives the server all that is queued at `source`. Returns how many it had to leave there, where the system tells. */
export function takeAcceptQueue(server: Server, source: Handle): number {
  const [own, socket] = [rawHandleOf(server), socketOf(source)];
  if (!own || !socket) return 0;
  const isUnix = socket.family === 'unix';
  for (let round = 0; round < MOST_ROUNDS; round++) {
    const accepted: number[] = [];
    const isEmpty = acceptAll(socket, accepted);
    // A connection that comes between here and the close is lost, so nothing else is done first.
    if (accepted.length === 0) return isEmpty ? 0 : queueLength(socket);
    for (const fd of accepted) deliverConnection(own, fd, isUnix);
    // A handler may have closed the server.
    if (rawHandleOf(server) !== own) return 0;
  }
  return queueLength(socket);
}

/** Returns how many connections the close has reset. */
export function takeQueueAndClose(server: Server): number {
  const own = rawHandleOf(server) as Handle;
  // The supervisor keeps its sockets open for other workers.
  const left = isHeldBack(own) ? 0 : takeAcceptQueue(server, own);
  // An HTTP server's own close destroys idle connections, on which a client's next request may be under way.
  if (server.listening) Server.prototype.close.call(server);
  return left;
}
