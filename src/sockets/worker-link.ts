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
  /** Whose a Unix socket's file is to be. The preload fills it in. */
  readonly owner?: { readonly uid: number; readonly gid: number } | undefined;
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

/** Hears of a connection that waits at a gate. */
export interface GateListener {
  onReadable(): void;
  onClosed(error?: Error): void;
}

/** A new connection as a gate sees it, whether it is one of Node's or an `OwnedSocket`. */
export interface GatedConnection {
  /** A Unix socket's is a string. It is `undefined` if the peer has reset already. */
  readonly peer: { readonly address: string; readonly port: number } | string | undefined;
  /** Gives the count of bytes, which is 0 at the stream's end, or `undefined` if it would have to wait. */
  receive(buffer: Buffer, peeks: boolean): number | undefined;
  /** The listener is called until `admit` or `close`. */
  watch(listener: GateListener): void;
  /** Gives the connection to the program, as one from the peer that the preamble names. */
  admit(preamble?: Preamble): void;
  close(): void;
}

/** Sees each connection before the program does, and sooner or later admits it or closes it. */
export type Gate = (connection: GatedConnection) => void;

/** An `OwnedSocket` that takes connections or datagrams, as the preload and a drain see it. */
export interface Receiver {
  readonly connections: ReadonlySet<AcceptedConnection>;
  /** How many of those are ready for the program, which has not taken them yet. */
  readonly untaken: number;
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
  /**
   * It takes what is queued at a socket that would close with it, and then nothing more. Its loops end once they have
   * given that. The result counts the queued connections that it could not take.
   */
  stop(): number;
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
