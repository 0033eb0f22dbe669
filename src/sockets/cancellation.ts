/** `signal` and `timeoutMs`, for every call that waits. */
import { errors } from '../../native/system.js';
import { checkKeys, INT32_MAX, invalidType, outOfRange } from '../../platforms/base/arguments.js';

/** How a wait may end early. */
export interface WaitOptions {
  /** Aborting it rejects the call with an `AbortError`. */
  readonly signal?: AbortSignal | undefined;
  /** After this long the call rejects with `ETIMEDOUT`. A fraction is rounded up, and `Infinity` is no limit. */
  readonly timeoutMs?: number | undefined;
}

export const WAIT_KEYS = ['signal', 'timeoutMs'] as const;

type CancelListener = (error: Error) => void;
type Work<T> = (cancellation: Cancellation) => T | Promise<T>;

/** The same as Node's own, whose class is not exported. */
export function abortError(signal: AbortSignal): Error {
  const error = new Error('The operation was aborted', { cause: signal.reason });
  return Object.assign(error, { name: 'AbortError', code: 'ABORT_ERR' });
}

export function checkSignal(signal: unknown): AbortSignal | undefined {
  if (signal === undefined) return undefined;
  if (typeof signal === 'object' && signal !== null && 'aborted' in signal && 'addEventListener' in signal) {
    return signal as AbortSignal;
  }
  throw invalidType('signal', 'an AbortSignal', signal);
}

/** A limit as Node's timers take it: a whole number that fits an int. `Infinity` is the same as none. */
export function parseTimeout(ms: unknown, name: string, least = 0): number | undefined {
  if (ms === undefined || ms === Infinity) return undefined;
  if (typeof ms !== 'number') throw invalidType(name, 'a number', ms);
  if (ms >= 0 && ms <= INT32_MAX && Math.ceil(ms) >= least) return Math.ceil(ms);
  throw outOfRange(name, `from ${least} to ${INT32_MAX}, or Infinity`, ms);
}

/** A signal gets one listener however many calls share it, since Node warns of a leak past ten. */
const sharedListeners = new WeakMap<
  AbortSignal,
  { readonly callbacks: Set<() => void>; readonly listener: () => void }
>();

/** Returns the way to stop listening. */
export function onAbort(signal: AbortSignal, callback: () => void): () => void {
  let shared = sharedListeners.get(signal);
  if (!shared) {
    const callbacks = new Set<() => void>();
    shared = { callbacks, listener: (): void => callbacks.forEach((each) => each()) };
    sharedListeners.set(signal, shared);
  }
  const { callbacks, listener } = shared;
  if (callbacks.size === 0) signal.addEventListener('abort', listener);
  callbacks.add(callback);
  return () => {
    callbacks.delete(callback);
    if (callbacks.size === 0) signal.removeEventListener('abort', listener);
  };
}

/** Tells the steps of one call that it has been given up. */
export class Cancellation {
  #error: Error | undefined;
  #listeners: Set<CancelListener> | undefined;
  #timer: NodeJS.Timeout | undefined;
  #races = 0;

  /** The timer does not keep the process alive, because a wait on an unref'd socket must not. `race` is the exception. */
  cancelAfter(ms: number, makeError: () => Error): NodeJS.Timeout {
    return (this.#timer = setTimeout(() => this.cancel(makeError()), ms).unref());
  }

  cancel(error: Error): void {
    if (this.#error) return;
    this.#error = error;
    this.#listeners?.forEach((listener) => listener(error));
  }

  throwIfCancelled(): void {
    if (this.#error) throw this.#error;
  }

  /** Returns the way to stop listening. */
  onCancel(listener: CancelListener): () => void {
    const listeners = (this.#listeners ??= new Set()).add(listener);
    return () => void listeners.delete(listener);
  }

  /**
   * Stops waiting for something that cannot itself be stopped, such as a user's promise. That may hold nothing open,
   * so the time limit keeps the process alive meanwhile; otherwise it would exit with the call unsettled.
   */
  race<T>(work: T | PromiseLike<T>): Promise<T> {
    return new Promise((resolve, reject) => {
      if (this.#error) reject(this.#error);
      const stopListening = this.onCancel(reject);
      if (++this.#races === 1) this.#timer?.ref();
      Promise.resolve(work)
        .then(resolve, reject)
        .finally(() => {
          stopListening();
          if (--this.#races === 0) this.#timer?.unref();
        });
    });
  }
}

/** Checks `options`, which may have `otherKeys` too, and runs `work` under them. Nothing is left on the signal. */
export function cancellable<T>(
  options: WaitOptions | undefined,
  syscall: string,
  work: Work<T>,
  otherKeys?: readonly string[],
): Promise<T> {
  if (options !== undefined) return runWithin(options, syscall, work, otherKeys);
  // Not an async function, whose own promise would show in the cost of each accept.
  try {
    return Promise.resolve(work(new Cancellation()));
  } catch (error) {
    return Promise.reject(error);
  }
}

async function runWithin<T>(
  options: WaitOptions,
  syscall: string,
  work: Work<T>,
  otherKeys: readonly string[] = [],
): Promise<T> {
  const cancellation = new Cancellation();
  const given = checkKeys(options, 'options', [...WAIT_KEYS, ...otherKeys]);
  const signal = checkSignal(given.signal);
  const timeoutMs = parseTimeout(given.timeoutMs, 'timeoutMs');
  if (signal?.aborted) throw abortError(signal);

  const stopListening = signal && onAbort(signal, () => cancellation.cancel(abortError(signal)));
  const timedOut = (): Error => errors().refusal('ETIMEDOUT', syscall, `timed out after ${timeoutMs} ms`);
  const timer = timeoutMs === undefined ? undefined : cancellation.cancelAfter(timeoutMs, timedOut);
  try {
    return await work(cancellation);
  } finally {
    stopListening?.();
    clearTimeout(timer);
  }
}
