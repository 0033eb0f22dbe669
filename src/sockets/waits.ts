/** The calls that wait on one descriptor, in the order in which they were made. */
import type { OpenWatch, ReadinessListener, Watch } from '../../native/kernel.js';
import { setRealImmediate, setRealTimeout } from '../../native/readiness/timers.js';
import { RUNTIME_TITLE } from '../../native/runtime.js';
import { errors, kernel } from '../../native/system.js';
import { Backoff } from '../../platforms/base/backoff.js';
import type { Cancellation } from './cancellation.js';

/** An exceptional wait is for what comes apart from the data, such as an urgent byte. It holds up no other wait. */
export type Direction = 'readable' | 'writable' | 'exceptional';

/**
 * What the next try of a wait comes after: the descriptor's being ready, the arrival of more than it holds already, or a
 * `retry` by the caller, who is busy with something else.
 */
export type Trigger = 'readiness' | 'arrival' | 'caller';

/** One try at a non-blocking call. `undefined` means that it would block. */
export type Attempt<T> = () => T | undefined;

interface Waiter {
  readonly syscall: string;
  readonly attempt: Attempt<unknown>;
  readonly trigger: (() => Trigger) | undefined;
  resolve(result: unknown): void;
  reject(error: unknown): void;
}

/** A loop over a socket that is always ready would never leave the microtask queue, and so starve timers. */
const CALLS_PER_TURN = 64;
let callsThisTurn = 0;
const deferred = new Set<Waits>();

function startNextTurn(): void {
  callsThisTurn = 0;
  const due = [...deferred];
  deferred.clear();
  for (const waits of due) waits.retry(true, true);
}

/** For an attempt that did the work of several calls. */
export function countCalls(count: number): void {
  callsThisTurn += count;
}

/** For a descriptor that we own. */
export function watchOwned(fd: number, listener: ReadinessListener): Watch {
  const watch = kernel().watch?.(fd, listener);
  if (!watch)
    throw errors().refusal(
      'ENOTSUP',
      'poll',
      `${RUNTIME_TITLE} has no safe way to wait on a descriptor; use toStream(), toServer() or toDatagram()`,
    );
  return watch;
}

/** The delays of a wait for something of which the kernel gives no event. */
export const pollDelays = (): Backoff => new Backoff(1, 50);

/** Only the first of a queue is tried, so it decides what the queue waits for. */
function triggerOf(queue: Set<Waiter>): Trigger | undefined {
  if (queue.size === 0) return undefined;
  const [first] = queue;
  return first?.trigger?.() ?? 'readiness';
}

export class Waits {
  readonly #openWatch: OpenWatch;
  readonly #queues: Readonly<Record<Direction | 'polled', Set<Waiter>>> = {
    readable: new Set(),
    writable: new Set(),
    exceptional: new Set(),
    polled: new Set(),
  };
  #watch: Watch | undefined;
  #pollTimer: NodeJS.Timeout | undefined;
  #backOffTimer: NodeJS.Timeout | undefined;
  #sendDelays: Backoff | undefined;
  #mustBackOff = false;
  #pollsForArrivals = false;
  #isRefed: boolean;
  #isSurrendered = false;

  constructor(openWatch: OpenWatch, isRefed: boolean) {
    this.#openWatch = openWatch;
    this.#isRefed = isRefed;
  }

  get isReading(): boolean {
    return this.#queues.readable.size > 0;
  }

  /** Tries `attempt` now, and again each time the descriptor is ready, until it gives a result or throws. */
  async when<T>(
    direction: Direction,
    syscall: string,
    attempt: Attempt<T>,
    cancellation: Cancellation,
    trigger?: () => Trigger,
  ): Promise<T> {
    cancellation.throwIfCancelled();
    const queue = this.#queues[direction];
    const mustYield = callsThisTurn >= CALLS_PER_TURN;
    if (mustYield) {
      if (deferred.size === 0) setRealImmediate(startNextTurn);
      deferred.add(this);
    } else if (queue.size === 0 || direction === 'exceptional') {
      const result = attempt();
      if (result !== undefined) {
        callsThisTurn++;
        return result;
      }
    }
    const waiting = this.#enqueue(queue, syscall, attempt, cancellation, trigger);
    if (!mustYield) this.#updateWatch();
    return waiting;
  }

  /** Tries `attempt` on a timer, for the rare case in which the kernel has no event. */
  async poll<T>(syscall: string, attempt: Attempt<T>, cancellation: Cancellation): Promise<T> {
    cancellation.throwIfCancelled();
    const waiting = this.#enqueue(this.#queues.polled, syscall, attempt, cancellation);
    this.#pollAfter(pollDelays());
    return waiting;
  }

  /**
   * An attempt to send calls this if it lacks room although the descriptor counts as writable. Its next try then comes
   * by a timer, which grows longer for as long as nothing gets out.
   */
  backOff(): void {
    this.#mustBackOff = true;
  }

  /** Leaves the watching to someone else, who must call `flushSends` until it is true. Waits to read are rejected. */
  surrender(reason: string): void {
    this.#isSurrendered = true;
    this.#pollsForArrivals = false;
    const { readable, exceptional } = this.#queues;
    this.#rejectAll((syscall) => errors().refusal('EBADF', syscall, reason), [readable, exceptional]);
    this.#watch?.close();
    this.#watch = undefined;
  }

  /** Returns whether no send is left waiting. */
  flushSends(): boolean {
    this.#serve(this.#queues.writable);
    return this.#queues.writable.size === 0;
  }

  retry(readable: boolean, writable: boolean): void {
    // These go first: a read would fail with a queued error, and would pass over an urgent byte.
    if (this.#queues.exceptional.size > 0) this.#serve(this.#queues.exceptional);
    if (readable) this.#serve(this.#queues.readable);
    if (writable) this.#serveSends();
    this.#updateWatch();
  }

  setRef(keepsAlive: boolean): void {
    this.#isRefed = keepsAlive;
    this.#watch?.setRef(keepsAlive);
    for (const timer of [this.#pollTimer, this.#backOffTimer]) timer?.[keepsAlive ? 'ref' : 'unref']();
  }

  /** Rejects every wait with `EBADF`. It must come before the descriptor is closed or given away. */
  end(reason: string): void {
    this.#rejectAll((syscall) => errors().refusal('EBADF', syscall, reason));
    this.#watch?.close();
    this.#watch = undefined;
    this.#pollTimer?.close();
    this.#backOffTimer?.close();
  }

  #enqueue<T>(
    queue: Set<Waiter>,
    syscall: string,
    attempt: Attempt<T>,
    cancellation: Cancellation,
    trigger?: () => Trigger,
  ): Promise<T> {
    return new Promise((resolve, reject) => {
      const waiter: Waiter = { syscall, attempt, trigger, resolve, reject };
      queue.add(waiter);
      cancellation.onCancel((error) => {
        if (!queue.delete(waiter)) return;
        reject(error);
        this.#updateWatch();
      });
    });
  }

  #serve(queue: Set<Waiter>): void {
    for (const waiter of queue) {
      try {
        const result = waiter.attempt();
        if (result === undefined && queue === this.#queues.exceptional) continue;
        if (result === undefined) return;
        waiter.resolve(result);
      } catch (error) {
        waiter.reject(error);
      }
      queue.delete(waiter);
    }
  }

  #serveSends(): void {
    const queue = this.#queues.writable;
    const waitingBefore = queue.size;
    const callsBefore = callsThisTurn;
    this.#serve(queue);
    // A batch that got only some of its datagrams out is still waiting, but it has counted its calls.
    if (queue.size < waitingBefore || callsThisTurn > callsBefore) this.#sendDelays?.reset();
  }

  #updateBackOff(): void {
    if (this.#queues.writable.size === 0) {
      this.#backOffTimer?.close();
      this.#backOffTimer = undefined;
      this.#sendDelays?.reset();
    } else if (this.#mustBackOff && !this.#backOffTimer) {
      this.#backOffTimer = setRealTimeout(
        () => {
          this.#backOffTimer = undefined;
          this.retry(false, true);
        },
        (this.#sendDelays ??= pollDelays()).next(),
      );
      if (!this.#isRefed) this.#backOffTimer.unref();
    }
    this.#mustBackOff = false;
  }

  #pollAfter(delays: Backoff): void {
    this.#pollTimer?.close();
    this.#pollTimer = setRealTimeout(() => {
      this.#serve(this.#queues.polled);
      if (this.#pollsForArrivals) this.retry(true, false);
      if (this.#queues.polled.size > 0 || this.#pollsForArrivals) this.#pollAfter(delays);
    }, delays.next());
    if (!this.#isRefed) this.#pollTimer.unref();
  }

  #updateWatch(): void {
    if (this.#isSurrendered) return;
    this.#updateBackOff();
    const reading = triggerOf(this.#queues.readable);
    const readable = reading === 'readiness';
    const writable = triggerOf(this.#queues.writable) === 'readiness' && !this.#backOffTimer;
    const arrivals = reading === 'arrival' || this.#queues.exceptional.size > 0;
    try {
      if (readable || writable || arrivals) this.#watch ??= this.#createWatch();
      this.#watch?.want(readable, writable);
      this.#wantArrivals(arrivals);
    } catch (error) {
      // Nothing would ever wake them.
      this.#rejectAll(() => error);
      this.#watch?.wantArrivals?.(false);
      this.#watch?.want(false, false);
    }
  }

  #wantArrivals(isWanted: boolean): void {
    if (this.#watch?.wantArrivals) return this.#watch.wantArrivals(isWanted);
    if (isWanted && !this.#pollsForArrivals) this.#pollAfter(pollDelays());
    this.#pollsForArrivals = isWanted;
  }

  #createWatch(): Watch {
    const watch = this.#openWatch((readable, writable) => this.retry(readable, writable));
    watch.setRef(this.#isRefed);
    return watch;
  }

  #rejectAll(errorFor: (syscall: string) => unknown, queues = Object.values(this.#queues)): void {
    for (const queue of queues) {
      for (const waiter of queue) waiter.reject(errorFor(waiter.syscall));
      queue.clear();
    }
  }
}
