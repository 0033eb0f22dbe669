/**
 * The opening of a socket is written once, as a generator that yields whatever it may have to wait for. A builder runs
 * it with waiting. A hook inside Node's `listen` or `connect` cannot wait, and runs it at once.
 */
import { invalidValue, isThenable } from '../../../platforms/base/arguments.js';
import type { Cancellation } from '../cancellation.js';

export type Steps<T> = Generator<unknown, T, unknown>;

/** A wait that heeds the call's cancellation by itself, and then has more to say about it. */
export class CancellableWait {
  readonly promise: Promise<unknown>;

  constructor(promise: Promise<unknown>) {
    this.promise = promise;
  }
}

export function runAtOnce<T>(steps: Steps<T>): T {
  for (let step = steps.next(); ;) {
    if (step.done) return step.value;
    if (!isThenable(step.value)) {
      step = steps.next();
      continue;
    }
    // The error below is the one to report.
    step.value.then(undefined, () => undefined);
    step = steps.throw(
      invalidValue(
        "A function that prepares a socket must not return a promise; a builder's configure() can wait for one",
      ),
    );
  }
}

/** A failure or a cancellation is thrown into the steps, so that they clean up. */
export async function runWaiting<T>(steps: Steps<T>, cancellation: Cancellation): Promise<T> {
  // The first wait is for nothing. It lets a signal that is aborted in the same tick stop the call before it begins.
  for (let step: IteratorResult<unknown, T> = { value: undefined }; ;) {
    if (step.done) return step.value;
    try {
      if (step.value instanceof CancellableWait) await step.value.promise;
      else await (isThenable(step.value) ? cancellation.race(step.value) : undefined);
      cancellation.throwIfCancelled();
    } catch (error) {
      step = steps.throw(error);
      continue;
    }
    step = steps.next();
  }
}
