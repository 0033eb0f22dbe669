/** Drains a set of connections. */
import type { Socket } from 'node:net';
import { rawSocketOf } from '../../../native/node/http/layers.js';
import { RunningClock, stepFor } from '../../../native/readiness/running-clock.js';
import { Connection } from './connection.js';
import type { Draining } from './draining.js';
import { USUAL_IDLE_MS } from './patience.js';

const running = new Set<ConnectionsDraining>();

/**
 * For a program that is about to get its signal: no further HTTP request reaches it on any connection that is draining.
 * It resolves once those that were between requests have closed.
 */
export const cutOffRequests = (): Promise<unknown> =>
  Promise.all([...running].flatMap((draining) => draining.cutOff()));

export class ConnectionsDraining implements Draining {
  readonly done: Promise<void>;
  readonly #left = new Set<Connection>();
  /** It leaves out the loop's stalls, in which a connection had no chance to move. */
  readonly #clock: RunningClock;
  #forced = 0;
  #resolve!: () => void;

  /** A connection's idle time counts from now at the earliest. */
  constructor(sockets: Iterable<Socket>, idleTimeoutMs: number | undefined) {
    this.done = new Promise((resolve) => (this.#resolve = resolve));
    const stepMs = stepFor(idleTimeoutMs ?? USUAL_IDLE_MS);
    this.#clock = new RunningClock(stepMs, (ms) => {
      for (const connection of this.#left)
        if (connection.isClosed) this.#forget(connection);
        else connection.closeIfIdle(ms);
      return stepMs;
    }).unref();
    running.add(this);
    for (const raw of new Set(Array.from(sockets, rawSocketOf))) {
      if (raw.destroyed) continue;
      const connection = new Connection(raw, idleTimeoutMs);
      this.#left.add(connection);
      connection.attend(0);
      raw.once('close', () => this.#forget(connection));
    }
    this.#finishIfEmpty();
  }

  get open(): number {
    return this.#openConnections().length;
  }

  get lasting(): number {
    return this.#openConnections().filter((connection) => connection.isLasting).length;
  }

  get forced(): number {
    return this.#forced;
  }

  cutOff(): Promise<void>[] {
    return this.#openConnections().flatMap((connection) => connection.cutOff(this.#clock.ms) ?? []);
  }

  force(isAbrupt = false): void {
    for (const connection of this.#left) {
      connection.force(isAbrupt);
      if (connection.isClosed) this.#forget(connection);
    }
  }

  #openConnections(): Connection[] {
    return [...this.#left].filter((connection) => !connection.isClosed);
  }

  #forget(connection: Connection): void {
    if (this.#left.delete(connection) && connection.wasForced) this.#forced++;
    this.#finishIfEmpty();
  }

  #finishIfEmpty(): void {
    if (this.#left.size > 0) return;
    this.#clock.stop();
    running.delete(this);
    this.#resolve();
  }
}
