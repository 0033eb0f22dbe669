/**
 * Lets the client of an HTTP/2 session that has had its GOAWAY close first. Node's own client discards what its program
 * has not read of a finished response when the server closes.
 */
import type { Http2Session } from 'node:http2';
import type { Socket } from 'node:net';
import { wrapMethod } from '../../../native/node/patches.js';

/** Shared with other copies of the package. It is false while the session runs, and true afterwards. */
const AWAITS_CLOSE = Symbol.for('sockwright.awaitsClose');

type Marked = Socket & { [AWAITS_CLOSE]?: boolean };

/** Whether the session has finished all its streams, and only the client's close is awaited. */
export const isSessionOver = (socket: Marked): boolean => socket[AWAITS_CLOSE] === true;

export function letClientCloseFirst(socket: Marked, session: Http2Session): void {
  if (AWAITS_CLOSE in socket) return;
  socket[AWAITS_CLOSE] = false;
  wrapMethod(socket, 'end', (_, end, args) => {
    if (!session.closed || !session.destroyed || socket.readableEnded) return end.apply(socket, args);
    socket[AWAITS_CLOSE] = true;
    return socket.once('end', () => end.apply(socket, args));
  });
}
