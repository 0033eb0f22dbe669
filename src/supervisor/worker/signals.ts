/** Holds the signals that stop a process back from the program's handlers until the drain is over. */
import type { EventEmitter } from 'node:events';
import type os from 'node:os';
import { wrapMethod } from '../../../native/node/patches.js';
import { requireLazily } from '../../../native/require-lazily.js';
import { platform } from '../../../native/system.js';

const SIGNALS = ['SIGTERM', 'SIGINT', 'SIGQUIT'] as const;
type Signal = (typeof SIGNALS)[number];

const emitter: EventEmitter = process;

/** With a listener, a signal does not end the process. */
const catchSignal = (): void => undefined;

export const hasHandler = (signal: string): boolean =>
  emitter.listeners(signal).some((listener) => listener !== catchSignal);

/** Keeps these signals from ending the process for as long as `isWanted` says, also after the program's `removeAllListeners`. */
export function keepCatching(signals: readonly string[], isWanted: () => boolean): void {
  for (const signal of signals) emitter.on(signal, catchSignal);
  emitter.on('removeListener', (event: string, listener: unknown) => {
    // It comes back a tick later, because `removeAllListeners` is still running.
    if (listener === catchSignal && signals.includes(event))
      process.nextTick(() => isWanted() && emitter.on(event, catchSignal));
  });
}

/** Has `onSignal` called in place of the handlers of these signals. `deliver` calls those. */
export function interceptSignals<Name extends string>(
  signals: readonly Name[],
  onSignal: (name: Name, args: unknown[], deliver: () => boolean) => boolean,
): void {
  wrapMethod(emitter, 'emit', (_, emit, args) =>
    signals.includes(args[0] as Name)
      ? onSignal(args[0] as Name, args.slice(1), () => emit.apply(process, args) as boolean)
      : emit.apply(process, args),
  );
  // Node binds a signal to `process.emit` when it gets its first listener, which an earlier preload may have added.
  for (const signal of signals) {
    const earlier = emitter.rawListeners(signal) as (() => void)[];
    emitter.removeAllListeners(signal);
    for (const listener of earlier) emitter.on(signal, listener);
  }
}

export class SignalGate {
  #isClosed = false;
  #received: Signal | undefined;
  #onSigterm: (() => void) | undefined;
  /** Resolves once a SIGTERM has reached JavaScript, which a message sent after it may do first. */
  readonly sigterm = new Promise<void>((resolve) => (this.#onSigterm = resolve));

  constructor(onSignal: (name: Signal) => void) {
    interceptSignals(SIGNALS, (name, _, deliver) => {
      if (name === 'SIGTERM') this.#onSigterm?.();
      if (!this.#isClosed) return deliver();
      this.#received ??= name;
      onSignal(name);
      return true;
    });
  }

  /** Until the worker has something to drain, signals act as they do in any process. */
  close(): void {
    if (this.#isClosed) return;
    this.#isClosed = true;
    keepCatching(SIGNALS, () => this.#isClosed);
  }

  /** Stands in for the SIGTERM that the supervisor could not send. */
  raiseIfUnsent(): void {
    if (platform().lacksSignals && !emitter.emit('SIGTERM', 'SIGTERM')) process.exit(0);
  }

  /** Whether `open` would run a handler of the program's. */
  get isHandled(): boolean {
    return this.#handledSignal !== undefined;
  }

  /** Runs the program's handler. Without one, the process ends. */
  open(): void {
    const signal = this.#handledSignal;
    this.#isClosed = false;
    if (!signal) return this.#endProcess();
    for (const each of SIGNALS) emitter.off(each, catchSignal);
    // It is emitted directly, since nothing may keep the event loop alive long enough for a real one to arrive.
    emitter.emit(signal, signal, (requireLazily('node:os') as typeof os).constants.signals[signal]);
  }

  /** Only the signal that ends the process stops being caught, since a SIGQUIT in that moment would dump core. */
  #endProcess(): void {
    // There a signal would end the process with code 1, as if it had failed.
    if (platform().lacksSignals) process.exit(0);
    const signal = this.#received === 'SIGINT' ? 'SIGINT' : 'SIGTERM';
    emitter.off(signal, catchSignal);
    process.kill(process.pid, signal);
  }

  /** A program gets to clean up whichever of the two it handles. One that was written for pm2 has only SIGINT. */
  get #handledSignal(): Signal | undefined {
    return ([this.#received, 'SIGTERM', 'SIGINT'] as const).find((each) => each && hasHandler(each));
  }
}
