/** Inside a supervised worker: sees every server that listens and every UDP socket that binds. */
import type { Cluster } from 'node:cluster';
import dgram from 'node:dgram';
import { syncBuiltinESMExports } from 'node:module';
import { Server } from 'node:net';
import type { Handle } from '../../readiness/uv-handles.js';
import { type DatagramState, datagramStateOf, rawHandleOf } from '../handles.js';
import { BIND_FLAGS, datagramFamily } from '../hooks/bind.js';
import { asksForAnyPort, optionsOf, whenListening } from '../hooks/listen.js';
import { statusFor, swapNextError } from '../hooks/methods.js';
import { wrapMethod } from '../patches.js';
import { useIpv6Setters } from '../ipv6-setters.js';
import { loadCluster } from './channel.js';

/** A bind to a fixed UDP port, with its host looked up. */
export interface BindRequest {
  readonly host: string;
  readonly port: number;
  /** The arguments of `createSocket`, by the option that each sets. */
  readonly options: Readonly<Record<string, true>>;
}

export interface SocketWatcher {
  /** From then on, a port that the system picks is for some client of this worker's, and no other worker shares it. */
  hasBegunServing(): boolean;
  /** The server is on its way to listening, or to an `'error'`. */
  onListenCalled(server: Server): void;
  /** `isClusters` says that the primary's `node:cluster` holds the socket. An incidental one is such a port. */
  onListening(server: Server, handle: Handle, isClusters: boolean, isIncidental: boolean): void;
  /** It resolves to the handle that the socket is to use. */
  onBindRequest(socket: dgram.Socket, request: BindRequest): Promise<Handle>;
  /** A UDP socket was bound on purpose, and not by its first `send`. */
  onBound(socket: dgram.Socket, handle: Handle, isClusters: boolean, isFixed: boolean): void;
}

interface Query {
  readonly address: string;
  readonly port: unknown;
  readonly flags?: number;
}

interface ClusterInternals extends Cluster {
  _getServer(target: object, query: Query, done: (errno: number, handle?: Handle) => void): void;
}

type DatagramInternals = DatagramState & { reusePort?: unknown };

const portOf = (first: unknown): number =>
  Number((first as { port?: unknown } | null | undefined)?.port ?? first) || 0;

const callbackIn = (args: readonly unknown[]): unknown[] =>
  args.slice(-1).filter((last) => typeof last === 'function');

const bringsSocket = (first: unknown): boolean =>
  typeof first === 'object' && first !== null && ('recvStart' in first || 'fd' in first);

function unsharedListen(args: readonly unknown[]): unknown[] {
  const backlog = args.slice(1).find((each) => typeof each === 'number');
  return [{ backlog, ...optionsOf(args), exclusive: true }, ...callbackIn(args)];
}

function unsharedBind(args: readonly unknown[]): unknown[] {
  const [first, second] = args;
  const options =
    typeof first === 'object' ? first : { address: typeof second === 'string' ? second : undefined };
  return [{ ...options, exclusive: true }, ...callbackIn(args)];
}

function hasAddress(socket: dgram.Socket): boolean {
  try {
    return socket.address().port > 0;
  } catch {
    return false;
  }
}

/** Node copies an IPv6 handle's other methods to its successor, but not `connect`. */
function asSuccessor(handle: Handle, socket: dgram.Socket): Handle {
  if (datagramFamily(socket) === 'ipv6') useIpv6Setters(handle);
  return Object.assign(handle, {
    connect: (datagramStateOf(socket)?.handle as { connect?: unknown } | null)?.connect,
  });
}

export function watchSockets(watcher: SocketWatcher): void {
  const askedCluster = new WeakSet<object>();
  const sharingPort = new WeakSet<object>();

  wrapMethod(Server.prototype, 'listen', (server, listen, args) => {
    if (server.listening) return listen.apply(server, args);
    askedCluster.delete(server);
    const isIncidental = asksForAnyPort(args) && watcher.hasBegunServing();
    const result = listen.apply(server, isIncidental ? unsharedListen(args) : args);
    if (!server.listening) watcher.onListenCalled(server);
    whenListening(server, () =>
      watcher.onListening(server, rawHandleOf(server) as Handle, askedCluster.has(server), isIncidental),
    );
    return result;
  });

  // Node 20 keeps no trace of `reusePort`.
  wrapMethod(dgram, 'createSocket', (self, createSocket, args) => {
    const socket = createSocket.apply(self, args) as dgram.Socket;
    if ((args[0] as { reusePort?: unknown }).reusePort) sharingPort.add(socket);
    return socket;
  });
  syncBuiltinESMExports();

  wrapMethod(dgram.Socket.prototype, 'bind', (socket, bind, args) => {
    const state: DatagramInternals | undefined = datagramStateOf(socket);
    const { port, exclusive } = (args[0] ?? {}) as { port?: unknown; exclusive?: unknown };
    // This is how Node binds a socket that sends before it is bound.
    if (port === 0 && exclusive === true) return bind.apply(socket, args);
    // Without Node's internals the socket is left to `node:cluster`.
    if (!state) return bind.apply(socket, args);
    const isFixed = portOf(args[0]) > 0;
    // With `reusePort`, later releases of Node would bind without asking the primary.
    if (state.reusePort && isFixed && !exclusive) {
      sharingPort.add(socket);
      state.reusePort = false;
    }
    const isUnshared = !isFixed && watcher.hasBegunServing() && !bringsSocket(args[0]);
    const result = bind.apply(socket, isUnshared ? unsharedBind(args) : args);
    const onBound = (): void =>
      void (state.handle && watcher.onBound(socket, state.handle, askedCluster.has(socket), isFixed));
    if (hasAddress(socket)) onBound();
    else socket.prependOnceListener('listening', onBound);
    return result;
  });

  // Node 24 has this. It cannot wait for the supervisor, and binds for itself as it does under `node:cluster`.
  if ('bindSync' in dgram.Socket.prototype)
    wrapMethod(dgram.Socket.prototype, 'bindSync', (socket, bindSync, args) => {
      const result = bindSync.apply(socket, args);
      const handle = datagramStateOf(socket)?.handle;
      if (handle) watcher.onBound(socket, handle, false, portOf(args[0]) > 0);
      return result;
    });

  wrapMethod(loadCluster() as ClusterInternals, '_getServer', (cluster, getServer, args) => {
    const [target, { address, port, flags = 0 }, done] = args as Parameters<ClusterInternals['_getServer']>;
    if (!(target instanceof dgram.Socket) || !(Number(port) > 0) || !datagramStateOf(target)) {
      askedCluster.add(target);
      return getServer.apply(cluster, args);
    }
    const asked = Object.entries(BIND_FLAGS).filter(
      ([option, flag]) => flags & flag || (option === 'reusePort' && sharingPort.has(target)),
    );
    const options = Object.fromEntries(asked.map(([option]) => [option, true] as const));
    // In a tick of its own, so that what the program's listeners throw is an uncaught exception.
    watcher.onBindRequest(target, { host: address, port: Number(port), options }).then(
      (handle) => process.nextTick(() => done(0, asSuccessor(handle, target))),
      (error: Error) =>
        process.nextTick(() => {
          const callOff = swapNextError(target, error);
          done(statusFor(error));
          callOff();
        }),
    );
    return undefined;
  });
}
