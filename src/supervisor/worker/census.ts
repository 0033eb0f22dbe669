/**
 * Counts a worker's connections for the supervisor, and closes some for balance when it is told to. Only a kept-alive
 * HTTP/1 connection that is in use can be moved, so only those count towards the balance.
 */
import type { ServerResponse } from 'node:http';
import { type AddressInfo, Socket } from 'node:net';
import { currentResponseOf, http1Probe, parserOf } from '../../../native/node/http/exchange.js';
import { offerLastResponse } from '../../../native/node/http/last-response.js';
import { onEachRequest } from '../../../native/node/http/requests.js';
import { USUAL_IDLE_MS } from '../../sharing/drain/patience.js';
import { drainConnections } from '../../sharing/drain/server.js';
import { IN_USE_MS, type ListenerLoad, type Send } from '../protocol.js';

/** A change is reported after this long, together with those that follow it. */
const REPORT_MS = 40;
/** No event says that a connection has gone quiet, or has been sent to a child process. */
const RECOUNT_MS = 250;
/** These schemes log the connection in, and not the request. */
const CONNECTION_LOG_IN = /^(?:NTLM|Negotiate|Kerberos)\b/i;

const USE = Symbol('use');

/** What the last request of a connection showed. */
interface Use {
  at: number;
  bytesRead: number;
  /** It has pipelined or logged in, has been closed for balance, or did not come through a balanced port. */
  isFixed: boolean;
}

/** One listener's movable connections, and what has become of them since the last report. */
interface Pool {
  readonly id: number;
  readonly sockets: Set<Socket>;
  arrived: number;
  shed: number;
  toShed: number;
}

interface CensusHost {
  readonly send: Send;
  /** All the worker's open connections, of any kind. */
  countConnections(): number;
  /** The number of the listener through which connections come to this address, if the supervisor holds it. */
  listenerAt(address: AddressInfo): number | undefined;
}

const logsIn = ({ req: { headers } }: ServerResponse): boolean =>
  CONNECTION_LOG_IN.test(headers.authorization ?? '') ||
  CONNECTION_LOG_IN.test(headers['proxy-authorization'] ?? '');

export class Census {
  /** Whether the worker has accepted any connection. */
  hasAccepted = false;
  readonly #pools = new Map<number, Pool>();
  readonly #poolOf = new Map<Socket, Pool>();
  readonly #changed = new Set<Pool>();
  readonly #host: CensusHost;
  #reported = 0;
  #reportTimer: NodeJS.Timeout | undefined;
  #recountTimer: NodeJS.Timeout | undefined;

  constructor(host: CensusHost) {
    this.#host = host;
  }

  /** Without this call, a request costs nothing here. */
  watchRequests(): void {
    // A program may give an HTTP server any stream as a connection.
    onEachRequest((socket, response) => socket instanceof Socket && this.#onRequest(socket, response));
  }

  onAccepted(connection: { once(event: 'close', listener: () => void): unknown }): void {
    this.hasAccepted = true;
    connection.once('close', this.#reportSoon);
    this.#reportSoon();
  }

  forget(id: number): void {
    this.#pools.delete(id);
  }

  /** Closes up to this many of the listener's connections, each with its next response. It replaces any earlier order. */
  shed(id: number, count: number): void {
    const pool = this.#pools.get(id);
    if (pool && http1Probe.passes()) pool.toShed = count;
  }

  #onRequest(socket: Socket & { [USE]?: Use }, response: ServerResponse): void {
    const [last, at, { bytesRead }] = [socket[USE], performance.now(), socket];
    if (!last) return void (socket[USE] = { at, bytesRead, isFixed: logsIn(response) });
    const isPipelined = bytesRead === last.bytesRead || currentResponseOf(socket) !== undefined;
    const isInUse = at - last.at < IN_USE_MS;
    last.at = at;
    last.bytesRead = bytesRead;
    last.isFixed ||= isPipelined || logsIn(response);
    if (last.isFixed) return this.#remove(socket);
    const pool = this.#poolOf.get(socket) ?? (isInUse ? this.#add(socket, last) : undefined);
    if (!pool?.toShed) return;
    // A client that does not close its side must not keep the socket for ever.
    const closeInTime = (): void => void drainConnections([socket], USUAL_IDLE_MS);
    offerLastResponse(socket, response, () => this.#sheds(socket, last, pool), closeInTime);
  }

  #add(socket: Socket, use: Use): Pool | undefined {
    const id = this.#host.listenerAt(socket.address() as AddressInfo);
    if (id === undefined) return void (use.isFixed = true);
    const pool = this.#pools.get(id) ?? { id, sockets: new Set(), arrived: 0, shed: 0, toShed: 0 };
    this.#pools.set(id, pool);
    this.#poolOf.set(socket, pool);
    pool.sockets.add(socket);
    pool.arrived++;
    this.#changed.add(pool);
    this.#reportSoon();
    return pool;
  }

  #remove(socket: Socket): void {
    const pool = this.#poolOf.get(socket);
    if (!pool) return;
    this.#poolOf.delete(socket);
    pool.sockets.delete(socket);
    this.#changed.add(pool);
    this.#reportSoon();
  }

  #sheds(socket: Socket, use: Use, pool: Pool): boolean {
    if (use.isFixed || pool.toShed === 0) return false;
    use.isFixed = true;
    pool.toShed--;
    pool.shed++;
    this.#remove(socket);
    return true;
  }

  readonly #reportSoon = (): void => {
    this.#reportTimer ??= setTimeout(() => this.#report(), REPORT_MS).unref();
  };

  #recount(): void {
    this.#recountTimer = undefined;
    const quietBefore = performance.now() - IN_USE_MS;
    for (const socket of this.#poolOf.keys()) {
      const { at } = (socket as Socket & { [USE]: Use })[USE];
      if (socket.destroyed || at < quietBefore || !parserOf(socket)) this.#remove(socket);
    }
    this.#report();
  }

  #report(): void {
    clearTimeout(this.#reportTimer);
    this.#reportTimer = undefined;
    const connections = this.#host.countConnections();
    const listeners = [...this.#changed].map((pool): ListenerLoad => {
      const { id, sockets, arrived, shed } = pool;
      pool.arrived = pool.shed = 0;
      return { id, movable: sockets.size, arrived, shed };
    });
    this.#changed.clear();
    if (connections !== this.#reported || listeners.length > 0)
      this.#host.send({ type: 'load', connections, listeners });
    this.#reported = connections;
    if (connections > 0 || this.#poolOf.size > 0)
      this.#recountTimer ??= setTimeout(() => this.#recount(), RECOUNT_MS).unref();
  }
}
