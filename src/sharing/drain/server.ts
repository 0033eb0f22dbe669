/** Drains a server, or connections that no server counts. */
import type { Server, Socket } from 'node:net';
import {
  acceptorOf,
  cancelPendingListen,
  connectionCountOf,
  socketsOf,
  stopTimeoutChecks,
} from '../../../native/node/http/accepted.js';
import { wrapMethod } from '../../../native/node/patches.js';
import { takeQueueAndClose } from './accept-queue.js';
import { ConnectionsDraining } from './connections.js';
import type { Draining } from './draining.js';

/** A program's own shutdown may close the server too. That must neither fail, nor cut the idle connections. */
function absorbLaterCloses(server: Server, drained: Promise<void>): void {
  const undo: () => void = wrapMethod(server, 'close', (_, close, args) => {
    if (server.listening) return (undo(), close.apply(server, args));
    cancelPendingListen(server);
    const [callback] = args;
    if (typeof callback === 'function') void drained.then(() => process.nextTick(callback));
    return server;
  });
}

class ServerDraining implements Draining {
  readonly done: Promise<void>;
  readonly #server: Server;
  readonly #accepted: readonly Socket[];
  readonly #connections: Draining;
  #abandoned = 0;
  #isOver = false;
  #stopWaiting!: () => void;

  constructor(server: Server, idleTimeoutMs: number | undefined) {
    const closed = new Promise<void>((resolve) => (this.#stopWaiting = resolve));
    // A server that listens again emits no 'close'.
    server.on('close', this.#stopWaiting).on('listening', this.#stopWaiting);
    if (server.listening) this.#abandoned = takeQueueAndClose(server);
    else {
      cancelPendingListen(server);
      if (connectionCountOf(server) === 0) this.#stopWaiting();
    }
    const sockets = socketsOf(server);
    this.#server = server;
    this.#accepted = sockets.filter((socket) => acceptorOf(socket) === server);
    this.#connections = new ConnectionsDraining(sockets, idleTimeoutMs);
    // Node emits no 'close' if the last connection has left for a child process.
    void this.#connections.done.then(
      () => connectionCountOf(server) === 0 && setImmediate(this.#stopWaiting),
    );
    this.done = Promise.all([closed, this.#connections.done]).then(() => {
      this.#isOver = true;
      server.off('close', this.#stopWaiting).off('listening', this.#stopWaiting);
      if (!server.listening) stopTimeoutChecks(server);
    });
    absorbLaterCloses(server, this.done);
  }

  get open(): number {
    return this.#connections.open + this.#unfound;
  }

  get lasting(): number {
    return this.#connections.lasting;
  }

  get forced(): number {
    return this.#connections.forced + this.#abandoned;
  }

  /** The connections that the server counts and that cannot be reached, because they were unref'd or sent to a child. */
  get #unfound(): number {
    if (this.#isOver || this.#server.listening) return 0;
    return Math.max(
      connectionCountOf(this.#server) - this.#accepted.filter((socket) => !socket.destroyed).length,
      0,
    );
  }

  force(isAbrupt?: boolean): void {
    this.#abandoned += this.#unfound;
    this.#isOver = true;
    this.#connections.force(isAbrupt);
    this.#stopWaiting();
  }
}

/** Stops listening at once. A later `server.close(callback)` only waits for the drain. */
export function drainServer(server: Server, idleTimeoutMs: number | undefined): Draining {
  return new ServerDraining(server, idleTimeoutMs);
}

/** Gives the same care to sockets that no listening server counts. */
export function drainConnections(sockets: Iterable<Socket>, idleTimeoutMs: number | undefined): Draining {
  return new ConnectionsDraining(sockets, idleTimeoutMs);
}
