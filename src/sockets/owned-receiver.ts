/**
 * The side of an `OwnedSocket` on which connections or datagrams come in. It takes them from the socket itself or, under
 * the supervisor, from whichever sockets are lent to it at the moment.
 */
import type { OpenWatch, ReadinessListener, Watch } from '../../native/kernel.js';
import { descriptorOfHandle } from '../../native/node/borrow.js';
import { SocketRef } from '../../native/socket-ref.js';
import { errors } from '../../native/system.js';
import { parseSettings } from '../options/settings.js';
import { standingOf } from '../options/standing.js';
import type { Cancellation } from './cancellation.js';
import { type Direction, type Trigger, Waits, watchOwned } from './waits.js';
import type { DatagramReceiver, LentSocket, PlainOptions } from './worker-link.js';

/** For a `take` that does more than wait until the socket is readable. */
export interface Taking<T> {
  readonly direction?: Exclude<Direction, 'writable'>;
  readonly trigger?: () => Trigger;
  /** The result after a drain. Without one the call waits on, until it is given up or the program closes the socket. */
  readonly whenStopped?: () => T;
}

export const closedError = (syscall: string): Error =>
  errors().refusal('EBADF', syscall, 'the OwnedSocket is closed, or has been given away');

export abstract class OwnedReceiver {
  readonly waits: Waits;
  protected readonly socket: SocketRef;
  /** A source's watch is opened by the first wait. */
  readonly #sources = new Map<SocketRef, { readonly open: OpenWatch; watch?: Watch }>();
  #onClose!: () => void;
  /** It resolves once the program has closed the socket or given it away. */
  readonly #closed = new Promise<void>((resolve) => (this.#onClose = resolve));
  #isClosed = false;
  #isStopped = false;
  #sendCount = 0;
  #isWanted = false;
  #wantsArrivals = false;
  #isRefed = true;
  #onReady: ReadinessListener | undefined;

  /** It has no source at first. */
  constructor(socket: SocketRef, isRefed: boolean) {
    this.socket = socket;
    this.waits = new Waits((onReady) => this.#watchSources(onReady), isRefed);
  }

  get sendCount(): number | undefined {
    return this.#isClosed ? undefined : this.#sendCount;
  }

  protected get isStopped(): boolean {
    return this.#isStopped;
  }

  noteSend(): void {
    this.#sendCount++;
  }

  /** Waits until `attempt` takes something from one of the sources. */
  take<T>(
    syscall: string,
    attempt: (source: SocketRef) => T | undefined,
    cancellation: Cancellation,
    { direction = 'readable', trigger, whenStopped }: Taking<T> = {},
  ): Promise<T> {
    const attemptEach = (): T | undefined =>
      this.#isStopped ? this.afterStop(syscall, cancellation, whenStopped) : this.takeNow(syscall, attempt);
    return this.waits.when(direction, syscall, attemptEach, cancellation, trigger);
  }

  takeFrom({ handle, watch }: LentSocket): () => void {
    return this.takeFromDescriptor(descriptorOfHandle(handle) as number, watch);
  }

  takeFromDescriptor(
    fd: number,
    watch: OpenWatch = (listener): Watch => watchOwned(fd, listener),
  ): () => void {
    const source = fd === this.socket.fd ? this.socket : new SocketRef(fd);
    this.#sources.set(source, { open: watch });
    this.#updateWatches();
    return () => this.#remove(source);
  }

  setConfig(config: PlainOptions): void {
    standingOf(this.socket).replaceConfig(parseSettings(config, 'config'));
  }

  /** It lets go of its sockets and runs `lastStep`. The calls that wait then learn that nothing more comes. */
  protected stopAfter(lastStep?: () => void): void {
    this.#isStopped = true;
    this.#removeAll();
    lastStep?.();
    this.waits.retry(true, false);
  }

  /** The program closes the socket or gives it away. This must come before the descriptor goes. */
  close(reason: string): void {
    this.#isClosed = true;
    this.#onClose();
    if (!this.#isStopped) this.waits.end(reason);
    this.#removeAll();
  }

  /** Tries `attempt` on each source in turn, until one gives a result. */
  protected takeNow<T>(syscall: string, attempt: (source: SocketRef) => T | undefined): T | undefined {
    if (this.#isClosed) throw closedError(syscall);
    for (const [source, watching] of this.#sources) {
      const result = attempt(source);
      if (result === undefined) continue;
      // It goes to the back, so that a busy source does not starve the others.
      if (this.#sources.size > 1 && this.#sources.delete(source)) this.#sources.set(source, watching);
      return result;
    }
    return undefined;
  }

  /** A drain does not reject a call, since that would end a program whose connections it is trying to save. */
  protected afterStop<T>(syscall: string, cancellation: Cancellation, whenStopped: (() => T) | undefined): T {
    if (whenStopped) return whenStopped();
    // The wait resolves to this promise, and so leaves its queue.
    return cancellation.race(this.#closed.then(() => Promise.reject(closedError(syscall)))) as T;
  }

  #remove(source: SocketRef): void {
    this.#sources.get(source)?.watch?.close();
    this.#sources.delete(source);
  }

  #removeAll(): void {
    for (const source of this.#sources.keys()) this.#remove(source);
  }

  #watchSources(onReady: ReadinessListener): Watch {
    this.#onReady = onReady;
    const want = (isWanted: boolean): void => {
      this.#isWanted = isWanted;
      this.#updateWatches();
    };
    const setRef = (isRefed: boolean): void => {
      this.#isRefed = isRefed;
      this.#updateWatches();
    };
    const wantArrivals = (isWanted: boolean): void => {
      if (isWanted === this.#wantsArrivals) return;
      this.#wantsArrivals = isWanted;
      this.#updateWatches();
    };
    return { want, wantArrivals, setRef, close: () => (wantArrivals(false), want(false)) };
  }

  #updateWatches(): void {
    for (const source of this.#sources.values()) {
      if (this.#isWanted || this.#wantsArrivals)
        source.watch ??= source.open(this.#onReady as ReadinessListener);
      const { watch } = source;
      watch?.setRef(this.#isRefed);
      watch?.want(this.#isWanted, false);
      watch?.wantArrivals?.(this.#wantsArrivals);
    }
  }
}

/** The socket stays open after `stop`, for its last answers. */
export class OwnedDatagramReceiver extends OwnedReceiver implements DatagramReceiver {
  readonly type = 'datagrams';

  stop(): void {
    this.stopAfter();
  }
}
