/** What a worker has to do with `node:cluster` itself. */
import type { Server } from 'node:net';
import { type HandleOwner, rawHandleOf } from '../handles.js';
import { loadCluster, sendRaw } from './channel.js';

interface ServerInternals extends HandleOwner {
  _getServerData?(): unknown;
  _setServerData?(data: unknown): void;
}

export const isClusterWorker = (): boolean => loadCluster().isWorker;

/** Whether the program takes messages from the primary. The first listener is `node:cluster`'s own. */
export const listensForMessages = (): boolean =>
  process.listenerCount('message') > 1 || Boolean(loadCluster().worker?.listenerCount('message'));

/** Whether the primary accepts the server's connections and sends them over, so that it has no descriptor here. */
export function isServedByPrimary(server: Server): boolean {
  const handle = rawHandleOf(server);
  return handle !== undefined && !('open' in handle);
}

/** Tells the primary that the server listens, as `node:cluster` does, for programs that follow its `'listening'` event. */
export function announceListening(server: Server): void {
  const { worker } = loadCluster();
  const bound = server.address();
  if (!worker || bound === null) return;
  Object.assign(worker, { state: 'listening' });
  const where =
    typeof bound === 'string'
      ? { address: bound, port: -1, addressType: -1 }
      : {
          address: bound.address === '::' ? null : bound.address,
          port: bound.port,
          addressType: bound.family === 'IPv6' && bound.address !== '::' ? 6 : 4,
        };
  sendRaw(process, { cmd: 'NODE_CLUSTER', act: 'listening', ...where });
}

/** A TLS server's ticket keys. With the same ones, every worker can resume the others' sessions. */
export const serverDataOf = (server: Server): unknown => (server as ServerInternals)._getServerData?.();

export function setServerData(server: Server, data: unknown): void {
  if (data) (server as ServerInternals)._setServerData?.(data);
}

/** Calls `listener` when the channel to the primary closes, at which Node would end the worker in mid-request. */
export function outlivePrimary(listener: () => void): void {
  const { worker } = loadCluster();
  process.prependOnceListener('disconnect', () => {
    if (worker) worker.exitedAfterDisconnect = true;
    // A `process.send` of the program's would otherwise throw from here on.
    worker?.on('error', () => undefined);
    listener();
  });
}
