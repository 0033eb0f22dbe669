/** The steps that both ways of relaying one of Node's streams share. */
import { Socket } from 'node:net';
import type { Duplex } from 'node:stream';
import { borrowFromNode } from '../../../native/node/borrow.js';
import { rawSocketOf } from '../../../native/node/http/layers.js';
import {
  endTenancy,
  hasHandle,
  takeBuffered,
  takeOver,
  type Tenant,
} from '../../../native/node/take-over.js';
import { errors } from '../../../native/system.js';
import { resetError, resetOnClose } from './end.js';

/** Returns the bytes that had been read from the socket already. */
export function moveIn(socket: Duplex, tenant: Tenant): Buffer | undefined {
  if (socket.errored) throw socket.errored;
  if (socket.destroyed || (socket instanceof Socket && !socket.connecting && !hasHandle(socket)))
    throw errors().refusal('EBADF', 'relay', 'the socket is closed, or has not begun to connect');
  takeOver(socket, tenant);
  while (socket.writableCorked) socket.uncork();
  return takeBuffered(socket);
}

// A drain sets this on a connection before it destroys it.
const WAS_FORCED = Symbol.for('sockwright.forced');

export const isCutByDrain = (socket: Duplex): boolean =>
  socket instanceof Socket && WAS_FORCED in rawSocketOf(socket);

const ignore = (): void => undefined;

export function closeSocket(socket: Duplex, withReset: boolean): void {
  endTenancy(socket);
  // One that failed just before the relay began has yet to emit the error that the relay has reported.
  if (socket.errored) socket.on('error', ignore);
  // Not `resetAndDestroy`, which waits for a connect, and leaks the descriptor while a shutdown is pending.
  const isCutShort = withReset || socket.writableLength > 0;
  // An error is the only way to tell a stream of another kind that it has not had everything.
  if (!(socket instanceof Socket))
    return void socket.on('error', ignore).destroy(isCutShort ? resetError() : undefined);
  if (isCutShort && !('encrypted' in socket)) resetOnClose(() => borrowFromNode(socket));
  socket.destroy();
}
