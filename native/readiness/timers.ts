/**
 * Node's real timers, for work that I/O depends on. A program's tests may fake the global ones and those of
 * `node:timers`, and a socket must go on meanwhile, as Node's own do. A limit that the caller asked for, such as
 * `timeoutMs`, uses the global timers instead, so that such a test can advance it.
 */
import { createHook } from 'node:async_hooks';
import { Socket } from 'node:net';
import timers from 'node:timers';
import type timerPromises from 'node:timers/promises';
import { requireLazily } from '../require-lazily.js';
import { RUNTIME } from '../runtime.js';

type Callback = () => void;
type ImmediateClass = new (callback: Callback) => NodeJS.Immediate;
type TimeoutClass = new (
  callback: Callback,
  ms: number,
  args: undefined,
  repeats: boolean,
  isRefed: boolean,
) => NodeJS.Timeout;

// These are taken at the import, which puts them out of reach of any later fake.
const { setImmediate, setTimeout } = timers;
const { nextTick } = process;

/** A fake that came before the import is told from Node's function by its source. Bun and Deno show no source. */
const isReal = (candidate: object, mark: string): boolean =>
  RUNTIME !== 'node' || Function.prototype.toString.call(candidate).includes(mark);

/** Node does not export its timer classes, but it shows each new timer to the async hooks. */
function classOf<Class>(type: string, makeOne: Callback): Class | undefined {
  let found: Class | undefined;
  const hook = createHook({
    init(_id, madeType, _trigger, resource): void {
      if (madeType === type) found = resource.constructor as Class;
    },
  }).enable();
  makeOne();
  hook.disable();
  return found;
}

function findSetImmediate(): typeof setRealImmediate {
  if (isReal(setImmediate, 'new Immediate(')) return setImmediate;
  const { scheduler } = requireLazily('node:timers/promises') as typeof timerPromises;
  const Immediate = classOf<ImmediateClass>('Immediate', () => void scheduler.yield());
  return Immediate ? (callback) => new Immediate(callback) : setImmediate;
}

function findSetTimeout(): typeof setRealTimeout {
  if (isReal(setTimeout, 'new Timeout(')) return setTimeout;
  const Timeout = classOf<TimeoutClass>('Timeout', () => new Socket().setTimeout(1).destroy());
  // A new timer is not yet in Node's lists, and `refresh` puts it there.
  return Timeout ? (callback, ms) => new Timeout(callback, ms, undefined, false, true).refresh() : setTimeout;
}

let realSetImmediate: typeof setRealImmediate | undefined;
let realSetTimeout: typeof setRealTimeout | undefined;
let isNextTickReal: boolean | undefined;

export function setRealImmediate(callback: Callback): NodeJS.Immediate {
  return (realSetImmediate ??= findSetImmediate())(callback);
}

/** Calls back once the loop has polled for I/O, from whichever phase it is in. It polls between two immediates. */
export function afterNextPoll(callback: Callback): void {
  setRealImmediate(() => setRealImmediate(callback));
}

/**
 * A time limit on I/O. It calls back only once the loop has polled again, since what it waits for may have arrived
 * while the thread was busy. Clearing the timer in that last poll is too late, so `callback` must check.
 */
export const setTimeoutAfterPoll = (callback: Callback, ms: number): NodeJS.Timeout =>
  globalThis.setTimeout(() => setRealImmediate(callback), ms);

/** Cancel the timer with its own `close()`, because `clearTimeout` may be a fake. */
export function setRealTimeout(callback: Callback, ms: number): NodeJS.Timeout {
  return (realSetTimeout ??= findSetTimeout())(callback, ms);
}

/** If the real `process.nextTick` is out of reach, a microtask stands in, since it too runs before any more I/O. */
export function onRealNextTick(callback: Callback): void {
  if ((isNextTickReal ??= isReal(nextTick, 'tickObject'))) nextTick(callback);
  else void Promise.resolve().then(callback);
}

/** Milliseconds on a steady clock. Fake timers stop `performance.now()`, but they leave this one alone. */
export const realNowMs = (): number => process.uptime() * 1000;
