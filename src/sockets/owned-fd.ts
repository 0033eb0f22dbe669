/** The owner of a descriptor. An `OwnedSocket` is its public face, and the library's own features use it directly. */

import type { Preamble } from '../../native/node/preamble.js';
import { type FileDuty, takeFileDuty } from '../../native/node/socket-file.js';
import type { Tenant } from '../../native/node/take-over.js';
import { closeOwned, isOwned, releaseOwned, takeOwnership } from '../../native/ownership.js';
import { setRealImmediate } from '../../native/readiness/timers.js';
import { SocketRef } from '../../native/socket-ref.js';
import { errors, kernel, platform, unsupported } from '../../native/system.js';
import type { SocketAddress, SocketFamily, SocketShape, SocketType } from '../../platforms/base/socket.js';
import { shapeOfNew } from '../../platforms/codecs/shape.js';
import { standingOf } from '../options/standing.js';
import { Accepted } from './accepted.js';
import type { Cancellation } from './cancellation.js';
import { closedError, type OwnedReceiver, type Taking } from './owned-receiver.js';
import { type Trigger, Waits, watchOwned } from './waits.js';
import type { AcceptedConnection, Receiver, WorkerListenerView } from './worker-link.js';

interface Remains {
  readonly socket: SocketRef;
  readonly accepted: Accepted | undefined;
}

interface ConnectionRole {
  readonly name: 'connection';
  /** Its listener's record of it, if it was accepted here. */
  readonly accepted?: Accepted | undefined;
  /** Whether it came from a listener. A duplicate knows that too. */
  readonly wasAccepted?: true;
  /** Its peer at that moment, on a system that forgets one that resets. */
  readonly peer?: SocketAddress | undefined;
  /** What its peer sent ahead of the stream, once that has been read. */
  readonly preamble?: Preamble | undefined;
  /** Whether its listener read the preamble, from a peer that it trusts. Only then is the preamble believed. */
  readonly hasPassedGate?: boolean | undefined;
}

/** The socket listens for connections, or is bound to serve datagrams. */
interface ListenerRole {
  readonly name: 'listener';
  /** Node calls `listen` again when it takes a listener, and has to be told the same backlog. */
  readonly backlog?: number | undefined;
  /** The record of it in a supervised worker. */
  readonly record?: WorkerListenerView | undefined;
  /** What takes its connections, or the datagrams of a socket that the supervisor holds. */
  readonly receiver?: (OwnedReceiver & Receiver) | undefined;
}

/** A socket that was opened here starts as `unused`. Of an `adopted` one, only the kernel knows what it is for. */
type Role = { readonly name: 'unused' | 'adopted' } | ConnectionRole | ListenerRole;

const UNUSED: Role = { name: 'unused' };
const ADOPTED: Role = { name: 'adopted' };
const CONNECTED: ConnectionRole = { name: 'connection' };
const LISTENING: ListenerRole = { name: 'listener' };

/** What a socket's duplicates know of each other. */
interface Duplicates {
  open: number;
  /** Whether one of them has been passed on, to Node or to other code. */
  isPassedOn: boolean;
}

const collected = new FinalizationRegistry<Remains>(({ socket, accepted }) => {
  if (!isOwned(socket)) return;
  closeOwned(socket);
  accepted?.end();
  process.emitWarning(
    `An OwnedSocket was garbage-collected while open; its descriptor ${socket.fd} has been closed`,
    {
      code: 'SOCKWRIGHT_SOCKET_COLLECTED',
    },
  );
});

/**
 * Registering makes an object outlive the cheap collections, so it is put off until the end of the turn. By then most
 * sockets are closed, Node's or a relay's, and need none.
 */
const unregistered: OwnedFd[] = [];
const MOST_UNREGISTERED = 256;

const TAKEN_OVER = 'a relay has taken the socket over';
const GIVEN_AWAY = 'the socket was given away during the wait';
const CLOSED = 'the socket was closed during the wait';

export class OwnedFd {
  readonly #socket: SocketRef;
  #role = ADOPTED;
  #file: string | undefined;
  #isOnAnyPort = false;
  #fileDuty: FileDuty | undefined;
  #duplicates: Duplicates | undefined;
  #connecting: Promise<void> | undefined;
  #tenant: Tenant | undefined;
  #waits: Waits | undefined;
  #isRefed = true;
  #isSurrendered = false;

  /** Takes `fd` over. Without a `shape`, the kernel is asked when it is first needed. */
  constructor(fd: number, shape?: SocketShape) {
    this.#socket = new SocketRef(fd, shape);
    takeOwnership(this.#socket);
  }

  static #registerAll(): void {
    for (const owned of unregistered.splice(0))
      if (owned.isOpen && !owned.#tenant)
        collected.register(owned, {
          socket: owned.#socket,
          accepted: owned.#connection?.accepted?.holdWeakly(owned),
        });
  }

  static open(family: SocketFamily | number, type: SocketType, protocol = 0): OwnedFd {
    const shape = shapeOfNew(platform().headers, family, type, protocol);
    if (shape.family === 'unix' && !kernel().socketPair) throw unsupported('socket', 'Unix sockets');
    const owned = new OwnedFd(kernel().socket(family, type, protocol), shape);
    owned.#role = UNUSED;
    owned.#isOnAnyPort = shape.family !== 'unix';
    owned.#socket.noteMadeHere();
    return owned;
  }

  /** Takes over a connection that has come from `source`. It is among `open` until it ends. */
  static accepted(fd: number, source: SocketRef, open: Set<AcceptedConnection>): OwnedFd {
    const owned = new OwnedFd(fd, source.shape);
    owned.#role = { name: 'connection', accepted: new Accepted(owned, open), wasAccepted: true };
    owned.#socket.noteMadeHere(source);
    return owned;
  }

  /** Takes over a descriptor from elsewhere. If this throws, the descriptor is still the caller's. */
  static adopt(fd: number): OwnedFd {
    const shape = kernel().shapeOf(fd);
    kernel().setDefaultFlags(fd);
    return new OwnedFd(fd, shape);
  }

  get isOpen(): boolean {
    return isOwned(this.#socket);
  }

  get isRefed(): boolean {
    return this.#isRefed;
  }

  get role(): Role {
    return this.#role;
  }

  get #connection(): ConnectionRole | undefined {
    return this.#role.name === 'connection' ? this.#role : undefined;
  }

  get #listener(): ListenerRole | undefined {
    return this.#role.name === 'listener' ? this.#role : undefined;
  }

  /** It is `undefined` unless the socket is known to listen for connections. */
  get backlog(): number | undefined {
    return this.#listener?.backlog;
  }

  get receiver(): OwnedReceiver | undefined {
    return this.#listener?.receiver;
  }

  /** The file that binding made, if this is a Unix socket that was bound here. */
  get file(): string | undefined {
    return this.#file;
  }

  /** Whether it was opened here, and its port is left to the system. */
  get isOnAnyPort(): boolean {
    return this.#isOnAnyPort;
  }

  /** The `connect` that is in progress. */
  get connecting(): Promise<void> | undefined {
    return this.#connecting;
  }

  /** The relay that has taken the socket over. */
  get tenant(): Tenant | undefined {
    return this.#tenant;
  }

  /** Whether closing this descriptor closes the socket. It is `undefined` if another process may have one too. */
  get isLastDescriptor(): boolean | undefined {
    if (this.#duplicates && this.#duplicates.open > 1) return false;
    return this.#socket.isPassedOn || this.#duplicates?.isPassedOn ? undefined : true;
  }

  /** The socket has begun to connect, or has had its preamble read. A UDP server that connects stays a listener. */
  becomeConnection(facts?: Pick<ConnectionRole, 'peer' | 'preamble' | 'hasPassedGate'>): void {
    if (this.#listener) return;
    const known = this.#connection ?? CONNECTED;
    this.#role = facts ? { ...known, ...facts } : known;
  }

  /** The socket listens, or has come to be supervised or served. What is not given stays as it was. */
  becomeListener(facts: Omit<ListenerRole, 'name'>): void {
    // Whoever has seen the descriptor so far, as a `configure` function has, only borrowed it to set it up.
    if (this.#role === UNUSED) this.#socket.isPassedOn = false;
    this.#role = { ...(this.#listener ?? LISTENING), ...facts };
  }

  noteBound(facts: { readonly file: string | undefined; readonly isOnAnyPort: boolean }): void {
    this.#file = facts.file;
    this.#isOnAnyPort = facts.isOnAnyPort;
  }

  /** Has the file that binding made removed with the socket, as a server of Node's does. */
  removeFileOnClose(): void {
    if (this.#file !== undefined) this.#fileDuty = takeFileDuty(this.#file);
  }

  /** Keeps the promise of a connect until it settles, for a relay to wait for. */
  whileConnecting(connect: Promise<void>): Promise<void> {
    if (this.#connecting) return connect;
    return (this.#connecting = connect.finally(() => (this.#connecting = undefined)));
  }

  /** For a socket that goes to a user, who may drop it. */
  closeWhenCollected(): void {
    if (unregistered.length >= MOST_UNREGISTERED) OwnedFd.#registerAll();
    if (unregistered.push(this) === 1) setRealImmediate(OwnedFd.#registerAll).unref();
  }

  /** Throws `EBADF`, naming `syscall`, once the descriptor is closed or given away. */
  borrow(syscall: string): SocketRef {
    if (!this.isOpen) throw closedError(syscall);
    return this.#socket;
  }

  /** A pending wait keeps this object from being collected only if its attempt refers to it, as `borrow` does. */
  waits(syscall: string): Waits {
    const { fd } = this.borrow(syscall);
    if (this.#isSurrendered) throw errors().refusal('EBADF', syscall, TAKEN_OVER);
    return (this.#waits ??= new Waits((listener) => watchOwned(fd, listener), this.#isRefed));
  }

  /** Waits until `attempt` sends something. Every send of an `OwnedSocket` waits here. */
  send<T>(
    syscall: string,
    attempt: (socket: SocketRef, waits: Waits) => T | undefined,
    cancellation: Cancellation,
    trigger?: () => Trigger,
  ): Promise<T> {
    const waits = this.waits(syscall);
    this.receiver?.noteSend();
    const attemptNow = (): T | undefined => attempt(this.borrow(syscall).readyToSend(), waits);
    return waits.when('writable', syscall, attemptNow, cancellation, trigger);
  }

  /** Waits until `attempt` takes something from the socket, or from one that is lent to it. */
  take<T>(
    syscall: string,
    attempt: (source: SocketRef) => T | undefined,
    cancellation: Cancellation,
    taking?: Taking<T>,
  ): Promise<T> {
    const { receiver } = this;
    if (receiver) return receiver.take(syscall, attempt, cancellation, taking);
    const attemptNow = (): T | undefined => attempt(this.borrow(syscall));
    const direction = taking?.direction ?? 'readable';
    return this.waits(syscall).when(direction, syscall, attemptNow, cancellation, taking?.trigger);
  }

  /** A relay takes the socket over, or with `undefined` gives it up to be closed. */
  setTenant(tenant: Tenant | undefined): void {
    this.#tenant = tenant;
  }

  /** Leaves all waiting to the tenant, and returns the sends that it has to flush first, if there are any. */
  surrenderWaits(): Waits | undefined {
    this.#isSurrendered = true;
    this.#waits?.surrender(TAKEN_OVER);
    return this.#waits;
  }

  /** The tenant has left, with no send waiting, and the socket is its user's again. */
  reclaim(): void {
    this.#waits?.end(TAKEN_OVER);
    this.#tenant = this.#waits = undefined;
    this.#isSurrendered = false;
    this.closeWhenCollected();
  }

  setRef(keepsAlive: boolean): void {
    this.#isRefed = keepsAlive;
    this.#waits?.setRef(keepsAlive);
    this.receiver?.waits.setRef(keepsAlive);
    this.#tenant?.onRefChange(keepsAlive);
  }

  /** The copy knows what the socket is. It has no part in a drain, a supervisor or a relay that this one has. */
  duplicate(): OwnedFd {
    const socket = this.borrow('dup');
    const copy = new OwnedFd(kernel().duplicate(socket.fd), socket.shape);
    copy.#role = this.#listener
      ? { name: 'listener', backlog: this.backlog }
      : this.#connection
        ? { ...this.#connection, accepted: undefined }
        : this.#role;
    copy.#isOnAnyPort = this.#isOnAnyPort;
    copy.#duplicates = this.#duplicates ??= { open: 1, isPassedOn: false };
    copy.#duplicates.open++;
    socket.noteDuplicate(copy.#socket);
    copy.#socket.standing = standingOf(socket).copy();
    return copy;
  }

  /** Gives the descriptor up, open. */
  release(): number {
    const fd = this.borrow('release').exposeFd();
    this.#fileDuty?.leave();
    this.receiver?.close(GIVEN_AWAY);
    this.#letGo(GIVEN_AWAY);
    releaseOwned(this.#socket);
    return fd;
  }

  /** Ends the role without ending the records of it, which go on with one of Node's objects. */
  passRoleOn(): Role {
    const role = this.#role;
    this.receiver?.close(GIVEN_AWAY);
    this.#socket.exposeFd();
    this.#role = ADOPTED;
    return role;
  }

  close(): void {
    this.receiver?.close(CLOSED);
    this.closeDescriptor();
  }

  /** This is the close of a drain, after which the receiver still gives its connections. Nothing follows `lastStep`. */
  closeDescriptor(lastStep?: () => void): void {
    this.#fileDuty?.remove();
    this.#letGo(CLOSED);
    lastStep?.();
    closeOwned(this.#socket);
  }

  #letGo(reason: string): void {
    this.#waits?.end(reason);
    this.#tenant?.onClosing();
    this.#listener?.record?.close();
    this.#connection?.accepted?.end();
    if (this.#duplicates) {
      this.#duplicates.open--;
      this.#duplicates.isPassedOn ||= this.#socket.isPassedOn;
    }
    this.#fileDuty = this.#duplicates = undefined;
  }
}
