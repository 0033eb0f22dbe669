/** The state behind an `OwnedSocket`, which the library's own features use directly. */
import { setImmediate } from 'node:timers';
import type { Tenant } from '../../native/node/take-over.js';
import { Ownership } from '../../native/ownership.js';
import type { SocketView } from '../../native/socket-view.js';
import { errors, kernel, unsupported } from '../../native/system.js';
import type { SocketFamily, SocketShape, SocketType } from '../../platforms/socket.js';
import { shareRemembered } from '../options/inheritance.js';
import { Waits, watchOwned } from './waits.js';

const collected = new FinalizationRegistry<Ownership>((ownership) => {
  if (!ownership.isHeld) return;
  ownership.close();
  process.emitWarning(
    `An OwnedSocket was garbage-collected while open; its descriptor ${ownership.socket.fd} has been closed`,
    {
      code: 'SOCKWRIGHT_SOCKET_COLLECTED',
    },
  );
});

/**
 * Registering makes an object outlive the cheap collections, so it is put off until the end of the turn. By then most
 * sockets are closed, Node's or a relay's, and need none.
 */
const unregistered: Descriptor[] = [];
const MOST_UNREGISTERED = 256;

const TAKEN_OVER = 'a relay has taken the socket over';

export class Descriptor {
  /** The file that binding made, if this is a Unix socket that was bound here. */
  file: string | undefined;
  /** Node calls `listen` again when it takes a listener, and has to be told the same backlog. */
  backlog: number | undefined;
  /** Made here and not connected since, so that Node must not read it. */
  isUnconnected = false;
  /** The `connect` that is in progress. */
  connecting: Promise<void> | undefined;
  /** The relay that has taken the socket over. */
  tenant: Tenant | undefined;
  readonly #ownership: Ownership;
  #waits: Waits | undefined;
  #isRefed = true;
  #isSurrendered = false;

  /** Takes `fd` over. Without a `shape`, the kernel is asked when it is first needed. */
  constructor(fd: number, shape?: SocketShape) {
    this.#ownership = new Ownership(fd, shape);
    if (unregistered.length >= MOST_UNREGISTERED) Descriptor.#registerAll();
    if (unregistered.push(this) === 1) setImmediate(Descriptor.#registerAll).unref();
  }

  static #registerAll(): void {
    for (const descriptor of unregistered.splice(0))
      if (descriptor.isOpen && !descriptor.tenant) collected.register(descriptor, descriptor.#ownership);
  }

  static open(family: SocketFamily, type: SocketType, protocol = 0): Descriptor {
    if (family === 'unix' && !kernel().socketPair) throw unsupported('socket', 'Unix sockets');
    const descriptor = new Descriptor(kernel().socket(family, type, protocol), { family, type });
    descriptor.isUnconnected = true;
    descriptor.view('socket').isPristine = true;
    return descriptor;
  }

  get isOpen(): boolean {
    return this.#ownership.isHeld;
  }

  get isRefed(): boolean {
    return this.#isRefed;
  }

  /** Throws `EBADF`, naming `syscall`, once the descriptor is closed or given away. */
  view(syscall: string): SocketView {
    if (!this.isOpen)
      throw errors().refusal('EBADF', syscall, 'the OwnedSocket is closed, or has been given away');
    return this.#ownership.socket;
  }

  /** A pending wait keeps this object from being collected only if its attempt refers to it, as `view` does. */
  waits(syscall: string): Waits {
    const { fd } = this.view(syscall);
    if (this.#isSurrendered) throw errors().refusal('EBADF', syscall, TAKEN_OVER);
    return (this.#waits ??= new Waits((listener) => watchOwned(fd, listener), this.#isRefed));
  }

  /** Leaves all waiting to the tenant, and returns the sends that it has to flush first, if there are any. */
  surrenderWaits(): Waits | undefined {
    this.#isSurrendered = true;
    this.#waits?.surrender(TAKEN_OVER);
    return this.#waits;
  }

  setRef(keepsAlive: boolean): void {
    this.#isRefed = keepsAlive;
    this.#waits?.setRef(keepsAlive);
    this.tenant?.onRefChange(keepsAlive);
  }

  duplicate(): Descriptor {
    const socket = this.view('dup');
    const copy = new Descriptor(kernel().duplicate(socket.lend()), socket.shape);
    copy.backlog = this.backlog;
    copy.isUnconnected = this.isUnconnected;
    shareRemembered(socket, copy.view('dup'));
    return copy;
  }

  /** Gives the descriptor up, open. */
  release(): number {
    const { fd } = this.view('release');
    this.#waits?.end('the socket was given away during the wait');
    this.tenant?.onClosing();
    this.#ownership.release();
    return fd;
  }

  close(): void {
    this.#waits?.end('the socket was closed during the wait');
    this.tenant?.onClosing();
    this.#ownership.close();
  }
}
