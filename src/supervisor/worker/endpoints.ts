/** The object through which a program serves a listener. Whatever it is, the rest of the worker treats it alike. */
import type { Socket as DatagramSocket } from 'node:dgram';
import type { Server } from 'node:net';
import type { OpenWatch } from '../../../native/kernel.js';
import { descriptorOfHandle } from '../../../native/node/borrow.js';
import { connectionCountOf } from '../../../native/node/http/accepted.js';
import {
  acceptFor,
  acceptWhenTold,
  afterEachAccept,
  receiveFor,
  watchSends,
} from '../../../native/node/taking.js';
import type { Handle } from '../../../native/readiness/uv-handles.js';
import { parseSettings } from '../../options/settings.js';
import { changeStanding } from '../../options/standing-targets.js';
import { takeAcceptQueue } from '../../sharing/drain/accept-queue.js';
import { drainDatagrams } from '../../sharing/drain/datagrams.js';
import type { Draining } from '../../sharing/drain/draining.js';
import { drainReceiver } from '../../sharing/drain/receiver.js';
import { drainServer } from '../../sharing/drain/server.js';
import type { AcceptedConnection, ListenerKind, PlainOptions, Receiver } from '../../sockets/worker-link.js';

/** A socket that the supervisor has lent. */
export interface Source {
  readonly handle: Handle;
  readonly backlog: number;
  /** The way to wait on it, if this process must not poll it. */
  readonly watch: OpenWatch | undefined;
}

export interface Endpoint {
  readonly server?: Server;
  readonly receiver?: Receiver;
  /** Has it take from a lent socket. The returned function must be called before that is closed. */
  takeFrom(source: Source): () => void;
  /** Has it accept all that is queued at a lent socket, at once. */
  takeQueue?(source: Source): void;
  countConnections(): number;
  setConfig(config: PlainOptions): void;
  /** `hasTaken` says whether it may have taken anything from the supervisor's sockets. */
  drain(idleTimeoutMs: number | undefined, hasTaken: boolean): Draining | undefined;
  /** Calls `listener` once nothing is left to drain. It is called after the listener has closed. */
  whenEmpty(listener: () => void): void;
}

type OnAccepted = (connection: AcceptedConnection) => void;

/** Closing the source is all that it takes. */
const nothing = (): void => undefined;

export function serverEndpoint(server: Server, onAccepted: OnAccepted): Endpoint {
  afterEachAccept(server, onAccepted);
  return {
    server,
    takeFrom: ({ handle, backlog, watch }) =>
      watch ? acceptWhenTold(server, handle, watch) : (acceptFor(server, handle, backlog), nothing),
    takeQueue: ({ handle }) => void takeAcceptQueue(server, handle),
    countConnections: () => connectionCountOf(server),
    setConfig: (config) =>
      changeStanding(server, (standing) => standing.replaceConfig(parseSettings(config, 'config'))),
    drain: (idleTimeoutMs) => drainServer(server, idleTimeoutMs),
    whenEmpty: (listener) => void server.once('close', listener),
  };
}

export function datagramEndpoint(socket: DatagramSocket): Endpoint {
  let sendCount: number | undefined = 0;
  socket.once('close', () => (sendCount = undefined));
  return {
    takeFrom: ({ handle }) => (receiveFor(socket, handle), nothing),
    countConnections: () => 0,
    setConfig: nothing,
    drain(idleTimeoutMs, hasTaken) {
      if (!hasTaken) return undefined;
      watchSends(socket, () => void (sendCount !== undefined && sendCount++));
      return drainDatagrams(() => sendCount, idleTimeoutMs);
    },
    whenEmpty: (listener) => listener(),
  };
}

export function receiverEndpoint(receiver: Receiver, kind: ListenerKind, onAccepted: OnAccepted): Endpoint {
  let isClosed = false;
  receiver.onAccepted = onAccepted;
  return {
    receiver,
    takeFrom: ({ handle, watch }) => receiver.takeFrom(descriptorOfHandle(handle) as number, watch),
    countConnections: () => receiver.connections.size,
    setConfig: (config) => receiver.setConfig(config),
    drain(idleTimeoutMs, hasTaken) {
      if (kind !== 'udp') return drainReceiver(receiver, idleTimeoutMs);
      receiver.stop();
      return hasTaken
        ? drainDatagrams(() => (isClosed ? undefined : receiver.sendCount), idleTimeoutMs)
        : undefined;
    },
    whenEmpty(listener): void {
      isClosed = true;
      const check = (): void => void (receiver.connections.size === 0 && listener());
      for (const connection of receiver.connections) connection.once('close', check);
      check();
    },
  };
}
