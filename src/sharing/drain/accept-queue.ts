/** Gives one of Node's servers the connections that wait in an accept queue. */
import { Server } from 'node:net';
import { borrowFromHandle } from '../../../native/node/borrow.js';
import { rawHandleOf } from '../../../native/node/handles.js';
import { deliverConnection, isHeldBack } from '../../../native/node/taking.js';
import type { Handle } from '../../../native/readiness/uv-handles.js';
import type { SocketRef } from '../../../native/socket-ref.js';
import { emptyAcceptQueue } from '../../sockets/accept-queue.js';

/** A cluster worker's server and a Windows pipe have no socket, and a deploy may have deleted koffi. */
function socketOf(handle: Handle): SocketRef | undefined {
  try {
    const socket = borrowFromHandle(handle);
    void socket.shape;
    return socket;
  } catch {
    return undefined;
  }
}

/** Gives the server all that is queued at `source`. Returns how many it had to leave there, where the system tells. */
export function takeAcceptQueue(server: Server, source: Handle): number {
  const [own, socket] = [rawHandleOf(server), socketOf(source)];
  if (!own || !socket) return 0;
  // A handler may close the server.
  const isOpen = (): boolean => rawHandleOf(server) === own;
  return emptyAcceptQueue(socket, (fd) => deliverConnection(own, fd, socket.family === 'unix'), isOpen);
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
