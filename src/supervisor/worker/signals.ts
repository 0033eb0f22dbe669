/** Holds SIGTERM and SIGINT back from the program's handlers until the drain is over. */
import type { EventEmitter } from 'node:events';
import type os from 'node:os';
import { requireLazily } from '../../../native/require-lazily.js';

const SIGNALS = ['SIGTERM', 'SIGINT'] as const;
type Signal = (typeof SIGNALS)[number];

const isHeldSignal = (event: unknown): event is Signal => event === 'SIGTERM' || event === 'SIGINT';
const emitter: EventEmitter = process;

/** With a listener, a signal does not end the process. */
const catchSignal = (): void => undefined;

export class SignalGate {
  #isClosed = false;
  #received: Signal | undefined;
  #onSigterm: (() => void) | undefined;
  /** Resolves once a SIGTERM has reached JavaScript, which a message sent after it may do first. */
  readonly sigterm = new Promise<void>((resolve) => (this.#onSigterm = resolve));

  constructor(onSignal: () => void) {
    const { emit } = emitter;
    emitter.emit = (event: string | symbol, ...args: unknown[]): boolean => {
      if (event === 'SIGTERM') this.#onSigterm?.();
      if (!this.#isClosed || !isHeldSignal(event)) return emit.call(process, event, ...args);
      this.#received ??= event;
      onSignal();
      return true;
    };
    // Node binds a signal to `process.emit` when it gets its first listener, which an earlier preload may have added.
    for (const signal of SIGNALS) {
      const earlier = emitter.rawListeners(signal) as (() => void)[];
      emitter.removeAllListeners(signal);
      for (const listener of earlier) emitter.on(signal, listener);
    }
  }

  /** Until the worker has something to drain, signals act as they do in any process. */
  close(): void {
    if (this.#isClosed) return;
    this.#isClosed = true;
    for (const signal of SIGNALS) emitter.on(signal, catchSignal);
    emitter.on('removeListener', (event: unknown, listener: unknown) => {
      // After the program's `removeAllListeners`, which is still running.
      if (listener === catchSignal && isHeldSignal(event))
        process.nextTick(() => this.#isClosed && emitter.on(event, catchSignal));
    });
  }

  /** Delivers the signal that came, or SIGTERM. */
  open(): void {
    this.#isClosed = false;
    const isHandled = (signal: Signal): boolean =>
      emitter.listeners(signal).some((listener) => listener !== catchSignal);
    // After Ctrl-C, a program that handles only SIGTERM still gets to clean up.
    const signal = ([this.#received, 'SIGTERM'] as const).find((each) => each && isHandled(each));
    for (const each of SIGNALS) emitter.off(each, catchSignal);
    if (!signal) return void process.kill(process.pid, this.#received ?? 'SIGTERM');
    // Directly, since nothing may keep the event loop alive long enough for a real one to arrive.
    emitter.emit(signal, signal, (requireLazily('node:os') as typeof os).constants.signals[signal]);
  }
}
