/** Bun's sockets have no handle to open, but take a descriptor by its number. */
import type http from 'node:http';
import { type Server, Socket } from 'node:net';
import { requireLazily } from '../require-lazily.js';
import { RUNTIME } from '../runtime.js';
import { SocketRef } from '../socket-ref.js';
import { errors, kernel } from '../system.js';
import type { Handover } from './handles.js';
import { wrapMethod } from './patches.js';
import { removeSocketFile } from './socket-file.js';

const listeners = new WeakMap<object, SocketRef>();

/** Bun's `http.Server` listens like a `net.Server` without being one. */
export function isBunHttpServer(value: unknown): value is Server {
  return RUNTIME === 'bun' && value instanceof (requireLazily('node:http') as typeof http).Server;
}

/** Such a server tells no descriptor, so only one that came from here is known. */
export function borrowFromBunHttpServer(server: Server): SocketRef | undefined {
  const ref = listeners.get(server);
  if (ref || !server.listening) return ref;
  const reason = 'Bun does not reveal the descriptor of an HTTP server; listen through a builder';
  throw errors().refusal('ENOTSUP', 'socket', reason);
}

export function giveAsBunStream({ socket, onTaken }: Handover): Socket {
  const stream = new Socket({ fd: socket.fd, readable: true, writable: true });
  onTaken();
  return stream;
}

export function giveAsBunServer({ socket, file, onTaken }: Handover, server: Server, backlog: number): void {
  const { fd, shape } = socket;
  const path = shape.family === 'unix' ? socket.localAddress() : undefined;
  server.listen({ fd, exclusive: true });
  // It has refused, and will emit the reason.
  if (!server.listening) return;
  onTaken();
  // Bun listens with a backlog of its own.
  kernel().listen(fd, backlog);
  listeners.set(server, new SocketRef(fd, shape));
  const undoAddress = path === undefined ? undefined : wrapMethod(server, 'address', () => path);
  const undoClose = wrapMethod(server, 'close', (_, close, args) => {
    undoAddress?.();
    undoClose();
    listeners.delete(server);
    if (file !== undefined) removeSocketFile(file);
    return close.apply(server, args);
  });
}
