/**
 * Where a supervised program meets the preload. They are one copy of this package unless the program is bundled, or its
 * release has another version. So no class of ours crosses here, and a change to these types needs a new symbol.
 */
import type { Server, Socket } from 'node:net';
import type { ErrorData } from '../../native/errors/error-data.js';
import type { OpenWatch } from '../../native/kernel.js';
import type { Preamble } from '../../native/node/preamble.js';
import type { Handle } from '../../native/readiness/uv-handles.js';
import type { SocketAddress, SocketShape } from '../../platforms/base/socket.js';

export type PlainOptions = Readonly<Record<string, unknown>>;
export type ListenerKind = 'tcp' | 'udp' | 'unix';

/** A worker's request for an address that the supervisor holds. */
export interface Claim {
  readonly kind: ListenerKind;
  /** An IP address, or `undefined` for every interface. */
  readonly host?: string | undefined;
  readonly port?: number | undefined;
  readonly path?: string | undefined;
  readonly backlog?: number | undefined;
  readonly mode?: number | undefined;
  readonly addedMode?: number | undefined;
  /** The program's, which decides the permissions of a Unix socket's file. The preload fills it in. */
  readonly umask?: number | undefined;
  readonly multipath?: boolean | undefined;
  /** The program's own, which go above the config's. */
  readonly options: PlainOptions;
}

/** A connection that an `OwnedSocket` has accepted. A `net.Socket` has the same members. */
export interface AcceptedConnection {
  readonly destroyed: boolean;
  /** The `net.Socket` that it has become, if it has. */
  readonly stream?: Socket | undefined;
  /** It is called if it becomes one later. */
  onStream?: ((stream: Socket) => void) | undefined;
  destroy(): unknown;
  once(event: 'close', listener: () => void): unknown;
}

/** Reads one connection's preamble, and is told if the connection is closed for want of one. */
export interface PreambleReader {
  /** Gives `undefined` until it is whole, and throws if it is bad. `receive` gives `undefined` if it would have to wait. */
  read(receive: (buffer: Buffer) => number | undefined): Preamble | undefined;
  onTimeout(): void;
  onFailure(error: Error): void;
}

/** Has some peers of a listener send a preamble before the program gets their connections. */
export interface Gate {
  readonly timeoutMs: number;
  /** `undefined` for a peer that needs none. */
  readerFor(peer: SocketAddress): PreambleReader | undefined;
}

/** An `OwnedSocket` that takes connections or datagrams, as the preload and a drain see it. */
export interface Receiver {
  readonly connections: ReadonlySet<AcceptedConnection>;
  /** Grows with each send. */
  readonly sendCount: number;
  onAccepted: ((connection: AcceptedConnection) => void) | undefined;
  gate: Gate | undefined;
  /**
   * Has it take from this descriptor, which is borrowed until the returned function is called. `watch` replaces a poll,
   * and `shape` is for a socket of another family than its own.
   */
  takeFrom(fd: number, watch?: OpenWatch, shape?: SocketShape): () => void;
  setConfig(config: PlainOptions): void;
  /** It takes nothing more, and its loops end. */
  stop(): void;
}

/** The preload's record of one listener. */
export interface Registration {
  /** Comes before one of Node's objects starts to use `handle` for this listener. */
  moveTo(handle: Handle): void;
  close(): void;
}

/** The address is the worker's, until the registration is closed. */
export interface Grant extends Registration {
  /** The caller owns it. It serves to send and to ask about the socket: the preload decides when anything is taken. */
  readonly handle: Handle;
  readonly backlog: number;
  serveWith(receiver: Receiver): void;
}

export interface WorkerLink {
  /** Whether the supervisor can hold this kind of listener. */
  holds(kind: ListenerKind, server: Server | undefined): boolean;
  /** Says that the server is on its way to listening. */
  expect(server: Server): void;
  claim(claim: Claim, server: Server | undefined): Promise<Grant | { readonly error: ErrorData }>;
  /** Reports an `OwnedSocket` that has bound for itself. An incidental one is a UDP socket on a port that the system picked. */
  register(
    kind: ListenerKind,
    address: SocketAddress,
    receiver: Receiver | undefined,
    isIncidental: boolean,
  ): Registration;
  /** Has a `dgram.Socket`'s next claim carry these options. */
  setOptionsFor(socket: object, options: PlainOptions): void;
}

export const WORKER_LINK = Symbol.for('sockwright.workerLink.2');
