/** The receiver of an `OwnedSocket` that listens. It holds the connections that the program has yet to take. */
import type { SocketRef } from '../../native/socket-ref.js';
import { kernel } from '../../native/system.js';
import { standingOf } from '../options/standing.js';
import { Cancellation } from './cancellation.js';
import { acceptQueueOf, backlogOf } from './operations.js';
import { OwnedFd } from './owned-fd.js';
import { OwnedReceiver } from './owned-receiver.js';
import type { Gate } from './worker-link.js';

/** A `connections()` loop that has not ended. */
export interface Loop {
  readonly signal: AbortSignal | undefined;
}

export class Acceptor extends OwnedReceiver {
  readonly loops = new Set<Loop>();
  readonly #listener: OwnedFd;
  /** They wait for their preambles, and a slow one holds up no other. */
  readonly #atGate = new Set<OwnedFd>();
  /** They have passed the gate, or were taken from the kernel's queue by a drain. */
  readonly #ready = new Set<OwnedFd>();
  #acceptsItself = false;

  constructor(listener: OwnedFd) {
    super(listener.borrow('listen'), listener.isRefed);
    this.#listener = listener;
  }

  override get untaken(): number {
    return this.#ready.size;
  }

  /** For a socket that the supervisor does not hold. */
  acceptFromOwnSocket(): this {
    this.#acceptsItself = true;
    this.takeFrom(this.socket.fd);
    return this;
  }

  /** Waits for the next connection. After a drain it still gives those that are here. */
  next<T>(wrap: (owned: OwnedFd) => T, cancellation: Cancellation, whenStopped?: () => T): Promise<T> {
    const attempt = (): T | undefined => {
      const owned = this.#takeReady() ?? (this.isStopped ? undefined : this.#acceptNext());
      if (owned) return wrap(owned);
      if (!this.isStopped || this.#atGate.size > 0) return undefined;
      return this.afterStop('accept', cancellation, whenStopped);
    };
    return this.waits.when('readable', 'accept', attempt, cancellation);
  }

  /** A listener that stayed open would queue connections for no one, so it is closed. */
  override stop(): number {
    if (!this.#listener.isOpen) return 0;
    const lost = this.#mustTakeQueue() ? this.#takeQueue() : 0;
    super.stop();
    this.#listener.closeDescriptor();
    return lost;
  }

  override close(reason: string): void {
    super.close(reason);
    // Without a drain they go as the connections in the kernel's queue do.
    if (!this.isStopped) for (const owned of [...this.#atGate, ...this.#ready]) owned.close();
  }

  /** Whoever else has the socket serves its queue. If that cannot be known, the queue is taken only to be served. */
  #mustTakeQueue(): boolean {
    const isAccepting = this.waits.isReading || [...this.loops].some(({ signal }) => !signal?.aborted);
    return this.#acceptsItself && (this.#listener.isLastDescriptor ?? isAccepting);
  }

  /** Returns the count that it had to leave behind. It is bounded, since clients may come as fast as they are taken. */
  #takeQueue(): number {
    try {
      for (let left = 2 * (backlogOf(this.#listener) + 1); left > 0; left--) {
        const owned = this.#acceptFrom(this.socket);
        if (!owned) return 0;
        if (this.gate) this.#screen(owned, this.gate);
        else this.#ready.add(owned);
      }
    } catch {
      // The process is out of descriptors or memory.
    }
    return this.#listener.isLastDescriptor ? (acceptQueueOf(this.#listener)?.length ?? 0) : 0;
  }

  #takeReady(): OwnedFd | undefined {
    if (this.#ready.size === 0) return undefined;
    for (const owned of this.#ready) if (this.#ready.delete(owned) && owned.isOpen) return owned;
    return undefined;
  }

  #acceptNext(): OwnedFd | undefined {
    const owned = this.takeNow('accept', this.#acceptFrom);
    if (!owned || !this.gate) return owned;
    this.#screen(owned, this.gate);
    return this.#takeReady();
  }

  readonly #acceptFrom = (source: SocketRef): OwnedFd | undefined => {
    const owned = OwnedFd.accept(source, this.connections);
    if (!owned) return undefined;
    standingOf(this.socket).passOnTo(owned.borrow('accept'), source);
    const { role } = owned;
    if (role.name === 'connection' && role.accepted) this.onAccepted?.(role.accepted);
    return owned;
  };

  #screen(owned: OwnedFd, gate: Gate): void {
    let isDecided = false;
    gate({
      peer: owned.borrow('accept').remoteAddress(),
      receive: (buffer, peeks) => kernel().receive(owned.borrow('recv').fd, buffer, peeks),
      watch: ({ onReadable, onClosed }) => {
        this.#atGate.add(owned);
        owned.setRef(this.#listener.isRefed);
        void owned
          .take('recv', () => (onReadable(), isDecided || undefined), new Cancellation())
          .catch((error: Error) => onClosed(owned.isOpen ? error : undefined))
          .finally(() => (this.#atGate.delete(owned), this.waits.retry(true, false)));
      },
      admit: (preamble) => {
        isDecided = true;
        if (preamble) owned.becomeConnection({ preamble, hasPassedGate: true });
        owned.setRef(true);
        this.#ready.add(owned);
      },
      close: () => ((isDecided = true), owned.close()),
    });
  }
}
