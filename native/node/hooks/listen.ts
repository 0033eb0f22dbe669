/** What has to be done to a server's private fields as it listens. */
import { errorMonitor } from 'node:events';
import type { Server } from 'node:net';
import { onRealNextTick } from '../../readiness/timers.js';
import type { Handle } from '../../readiness/uv-handles.js';
import type { HandleOwner } from '../handles.js';
import { type Method, wrapMethod } from '../patches.js';
import { asError, isPathArgument, isTcpHandle, tcpMethods } from './methods.js';

interface ServerInternals extends HandleOwner {
  /** Counts calls of `listen` and `close`. Early releases of Node 20 lack it. */
  _listeningId?: number;
  _pipeName?: string;
}

type Given = Readonly<Record<string, unknown>> | null | undefined;

/** Whether these arguments of `listen` bring one of Node's raw handles, which is how this package hands a socket over. */
export const isHandOver = ([first]: readonly unknown[]): boolean =>
  isTcpHandle(first) || isTcpHandle((first as Given)?.handle);

/** The arguments of `listen`, as the object that Node makes of them. */
export function optionsOf([first, second]: readonly unknown[]): NonNullable<Given> {
  if (typeof first === 'object' && first !== null) return first as NonNullable<Given>;
  if (isPathArgument(first)) return { path: first };
  const port = typeof first === 'function' ? 0 : first;
  return typeof second === 'string' ? { port, host: second } : { port };
}

/** Whether these arguments of `listen` bring a socket of any kind, and not an address. */
export function isGivenSocket(args: readonly unknown[]): boolean {
  const options = optionsOf(args);
  const hasAddress = 'port' in options || 'path' in options;
  return !hasAddress || typeof options.fd === 'number' || Boolean(options._handle ?? options.handle);
}

export const asksForAnyPort = (args: readonly unknown[]): boolean =>
  !isGivenSocket(args) && 'port' in optionsOf(args) && Number(optionsOf(args).port ?? 0) === 0;

/**
 * Has `server` listen on a handle whose socket listens already. Given a handle, and not `{ fd }`, a cluster worker
 * listens without its primary. `listen` is the method to call, and `path` is a Unix socket's.
 */
export function listenOnHandle(
  server: Server,
  listen: Method,
  {
    handle,
    path,
    backlog,
  }: { readonly handle: Handle; readonly path?: string | undefined; readonly backlog: number },
): void {
  const internals = server as ServerInternals;
  const hold = (value: Handle | null): void =>
    void Object.defineProperty(server, '_handle', {
      value,
      writable: true,
      enumerable: true,
      configurable: true,
    });
  let given = handle;
  if (path !== undefined) {
    // `listen` takes only a TCP handle. So it is shown an empty one, and the Unix handle is stored in its place.
    given = Object.create(tcpMethods()) as Handle;
    Object.defineProperty(server, '_handle', {
      get: () => null,
      set: () => hold(handle),
      configurable: true,
    });
    internals._pipeName = path;
  }
  try {
    listen.call(server, { handle: given }, backlog);
  } catch (error) {
    hold(null);
    handle.close();
    throw error;
  }
}

/** Ends a server's listening with its `'error'`. Without a handle, Node drops the `'listening'` that it has queued. */
export function failListening(server: Server, error: unknown): void {
  const internals = server as ServerInternals;
  internals._handle?.close();
  internals._handle = null;
  onRealNextTick(() => server.emit('error', asError(error)));
}

/** Calls `listener` once the `listen` that has just been called has a socket, ahead of the program's own listeners. */
export function whenListening(server: Server, listener: () => void): void {
  if (server.listening) return listener();
  const { _listeningId: id } = server as ServerInternals;
  const stop = (): unknown => server.off('listening', onListening).off(errorMonitor, stop);
  function onListening(): void {
    stop();
    if ((server as ServerInternals)._listeningId === id) listener();
  }
  server.prependListener('listening', onListening).on(errorMonitor as unknown as string, stop);
}

/** Runs each accept through `around`, from the moment that the server listens until it closes. */
export function aroundAccepts(server: Server, around: (accept: () => unknown) => unknown): void {
  const handle = (server as ServerInternals)._handle;
  if (handle)
    wrapMethod(handle, 'onconnection', (self, accept, args) => around(() => accept.apply(self, args)));
}

/** Node 20 pads an abstract name with NULs, in its clients too. */
export const padsAbstractNames = (): boolean => process.versions.node.startsWith('20.');
