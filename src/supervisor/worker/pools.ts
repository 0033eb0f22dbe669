/**
 * A worker's kept-alive HTTP/1 connections that are in use, as a proxy's pool is. Only those can be moved to another
 * worker, by closing them with a response. That is done for balance, and while the worker stands by.
 */
import type { ServerResponse } from 'node:http';
import type { AddressInfo, Socket } from 'node:net';
import { currentResponseOf, http1Probe, parserOf } from '../../../native/node/http/exchange.js';
import { offerLastResponse } from '../../../native/node/http/last-response.js';
import { USUAL_IDLE_MS } from '../../sharing/drain/patience.js';
import { drainConnections } from '../../sharing/drain/server.js';
import { IN_USE_MS, type ListenerLoad } from '../protocol.js';

/** No event says that a connection has gone quiet, so they are all looked at this often. */
const PRUNE_MS = 200;
/** These schemes log the connection in, and not the request. */
const CONNECTION_LOG_IN = /^(?:NTLM|Negotiate|Kerberos)\b/i;

const USE = Symbol('use');

/** What the last request of a connection showed. */
interface Use {
  at: number;
  bytesRead: number;
  /** It has pipelined or logged in, or is being closed already. */
  isFixed: boolean;
  /** It did not come through a balanced listener. */
  isPoolless: boolean;
}

/** One listener's movable connections, and what has become of them since the last report. */
interface Pool {
  readonly id: number;
  readonly sockets: Set<Socket>;
  arrived: number;
  shed: number;
  toShed: number;
}

const logsIn = ({ req: { headers } }: ServerResponse): boolean =>
  CONNECTION_LOG_IN.test(headers.authorization ?? '') ||
  CONNECTION_LOG_IN.test(headers['proxy-authorization'] ?? '');

export class Pools {
  /** Its successor needs real requests for its trial, and a proxy that keeps its connections would send none. */
  isStandingBy = false;
  readonly #pools = new Map<number, Pool>();
  readonly #poolOf = new Map<Socket, Pool>();
  readonly #changed = new Set<Pool>();
  readonly #listenerAt: (address: AddressInfo) => number | undefined;
  #prunedAt = 0;

  /** `listenerAt` gives the number of the balanced listener through which connections come to an address. */
  constructor(listenerAt: (address: AddressInfo) => number | undefined) {
    this.#listenerAt = listenerAt;
  }

  forget(id: number): void {
    this.#pools.delete(id);
  }

  /** Closes up to this many of the listener's connections, each with its next response. It replaces any earlier order. */
  shed(id: number, count: number): void {
    const pool = this.#pools.get(id);
    if (pool) pool.toShed = count;
  }

  onRequest(socket: Socket & { [USE]?: Use }, response: ServerResponse): void {
    const [use, at, { bytesRead }] = [socket[USE], performance.now(), socket];
    if (!use) return void (socket[USE] = { at, bytesRead, isFixed: logsIn(response), isPoolless: false });
    const isPipelined = bytesRead === use.bytesRead || currentResponseOf(socket) !== undefined;
    const isInUse = at - use.at < IN_USE_MS;
    use.at = at;
    use.bytesRead = bytesRead;
    use.isFixed ||= isPipelined || logsIn(response);
    if (use.isFixed) return this.#remove(socket);
    const pool =
      this.#poolOf.get(socket) ?? (isInUse && !use.isPoolless ? this.#add(socket, use) : undefined);
    if (!(pool?.toShed || this.isStandingBy) || !http1Probe.passes()) return;
    // A client that does not close its side must not keep the socket for ever.
    const closeInTime = (): void => void drainConnections([socket], USUAL_IDLE_MS);
    offerLastResponse(socket, response, () => this.#sheds(socket, use, pool), closeInTime);
  }

  /** The pools that have changed since the last call. */
  takeChanges(hasConnections: boolean): ListenerLoad[] {
    if (!hasConnections || performance.now() - this.#prunedAt >= PRUNE_MS) this.#prune(hasConnections);
    const changes = [...this.#changed].map((pool): ListenerLoad => {
      const { id, sockets, arrived, shed } = pool;
      pool.arrived = pool.shed = 0;
      return { id, movable: sockets.size, arrived, shed };
    });
    this.#changed.clear();
    return changes;
  }

  #add(socket: Socket, use: Use): Pool | undefined {
    const id = this.#listenerAt(socket.address() as AddressInfo);
    if (id === undefined) return void (use.isPoolless = true);
    const pool = this.#pools.get(id) ?? { id, sockets: new Set(), arrived: 0, shed: 0, toShed: 0 };
    this.#pools.set(id, pool);
    this.#poolOf.set(socket, pool);
    pool.sockets.add(socket);
    pool.arrived++;
    this.#changed.add(pool);
    return pool;
  }

  #remove(socket: Socket): void {
    const pool = this.#poolOf.get(socket);
    if (!pool) return;
    this.#poolOf.delete(socket);
    pool.sockets.delete(socket);
    this.#changed.add(pool);
  }

  #sheds(socket: Socket, use: Use, pool: Pool | undefined): boolean {
    if (use.isFixed || !(pool?.toShed || this.isStandingBy)) return false;
    if (pool?.toShed) [pool.toShed, pool.shed] = [pool.toShed - 1, pool.shed + 1];
    use.isFixed = true;
    this.#remove(socket);
    return true;
  }

  #prune(hasConnections: boolean): void {
    this.#prunedAt = performance.now();
    for (const socket of this.#poolOf.keys()) {
      const isQuiet = this.#prunedAt - (socket as Socket & { [USE]: Use })[USE].at >= IN_USE_MS;
      if (!hasConnections || socket.destroyed || isQuiet || !parserOf(socket)) this.#remove(socket);
    }
  }
}
