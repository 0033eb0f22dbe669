/**
 * Keeps a signal that is meant for the supervisor from the program, whose handler may well shut it down. A process cannot
 * see whether a signal went to its whole group, so the worker holds it and asks whether the supervisor has had it too.
 */
import type { EventEmitter } from 'node:events';
import { afterRunning } from '../../../native/readiness/running-clock.js';
import { SAME_SIGNAL_MS, type Send, SUPERVISOR_SIGNALS } from '../protocol.js';
import { hasHandler, interceptSignals, keepCatching } from './signals.js';

const emitter: EventEmitter = process;

export class GroupSignals {
  readonly #held = new Map<number, { readonly name: string; readonly deliver: () => void }>();
  /** The supervisor's signals of just now. */
  readonly #recent: string[] = [];
  readonly #send: Send;
  #lastId = 0;

  constructor(send: Send) {
    this.#send = send;
    interceptSignals(SUPERVISOR_SIGNALS, (name, args, deliver) => {
      // Node passes a real signal its name, which a program's own `emit` seldom does.
      if (args[0] !== name || !hasHandler(name)) return deliver();
      this.hold(name, deliver);
      return true;
    });
    // Ctrl-Break reaches every process of a Windows console.
    keepCatching([...SUPERVISOR_SIGNALS, 'SIGBREAK'], () => true);
    emitter.once('disconnect', () => this.#held.forEach((_, id) => this.release(id)));
  }

  /** Calls `deliver`, unless the supervisor has had this signal too. */
  hold(name: string, deliver: () => void): void {
    if (this.#recent.includes(name)) return;
    if (!process.connected) return deliver();
    this.#held.set(++this.#lastId, { name, deliver });
    this.#send({ type: 'holdsSignal', id: this.#lastId });
  }

  /** The supervisor has had this signal. */
  drop(name: string): void {
    for (const [id, held] of this.#held) if (held.name === name) this.#held.delete(id);
    this.#recent.push(name);
    afterRunning(SAME_SIGNAL_MS, () => this.#recent.shift()).unref();
  }

  release(id: number): void {
    const held = this.#held.get(id);
    this.#held.delete(id);
    held?.deliver();
  }
}
