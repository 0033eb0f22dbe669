/** A worker's record of what it listens on, whose changes it reports to the supervisor. */
import { errorMonitor, type EventEmitter } from 'node:events';
import type { Server } from 'node:net';
import { listensForMessages } from '../../../native/node/cluster/worker.js';
import type { Receiver } from '../../sockets/worker-link.js';
import type { Listener, Send } from '../protocol.js';
import { type ListenerObserver, WorkerListener } from './listener.js';

/** A listener that is closed again within this time, as a probe for a free port is, does not make the worker ready. */
const SETTLE_MS = 100;

export class Listeners implements ListenerObserver {
  /** The supervisor has found the worker ready. */
  isReady = false;
  #isChannelRefed = true;
  readonly #byId = new Map<number, WorkerListener>();
  readonly #receivers = new Map<Receiver, WorkerListener>();
  /** The way to stop watching each server whose `listen` has not ended. */
  readonly #pending = new Map<Server, () => void>();
  readonly #opened = new Map<number, Listener>();
  readonly #closed: number[] = [];
  readonly #send: Send;
  readonly #observer: ListenerObserver;
  #lastId = 0;
  #reportTimer: NodeJS.Immediate | undefined;
  #settleTimer: NodeJS.Timeout | undefined;

  constructor(send: Send, observer: ListenerObserver) {
    this.#send = send;
    this.#observer = observer;
  }

  get all(): WorkerListener[] {
    return [...this.#byId.values()];
  }

  /** The receivers that serve a listener, and those that did and still have connections. */
  get receivers(): ReadonlyMap<Receiver, WorkerListener> {
    this.#forgetSpentReceivers();
    return this.#receivers;
  }

  /** A server that has listened twice has two receivers, and one count. */
  get connectionCount(): number {
    const all = [...this.receivers.keys()];
    const byOwner = new Map(all.map((each) => [each.type === 'server' ? each.server : each, each]));
    return [...byOwner.values()].reduce((sum, receiver) => sum + (receiver.countConnections?.() ?? 0), 0);
  }

  get(id: number): WorkerListener | undefined {
    return this.#byId.get(id);
  }

  /** The server is on its way to listening, or to an `'error'`. */
  expect(server: Server): void {
    if (this.#pending.has(server)) return;
    const emitter: EventEmitter = server;
    const settle = (): void => {
      emitter.off(errorMonitor, settle).off('close', settle);
      this.#pending.delete(server);
      this.#reportSoon();
    };
    emitter.on(errorMonitor, settle).on('close', settle);
    this.#pending.set(server, settle);
    // The program's 'ready' may follow in this tick, and must not be taken for that of a program without a port.
    this.report();
  }

  add(facts: Omit<Listener, 'id'>, claimant?: object): WorkerListener {
    const listener = new WorkerListener({ ...facts, id: ++this.#lastId }, this, claimant);
    this.#byId.set(this.#lastId, listener);
    return listener;
  }

  onServing(listener: WorkerListener, isFirst: boolean): void {
    const { facts, receiver } = listener;
    if (receiver) this.#receivers.set(receiver, listener);
    if (receiver?.type === 'server') this.#pending.get(receiver.server)?.();
    if (isFirst) {
      this.#opened.set(facts.id, facts);
      // A program may open UDP clients all its life.
      if (!facts.isIncidental || this.#byId.size === 1) this.#settleAnew();
      this.#reportSoon();
    }
    this.#observer.onServing(listener, isFirst);
  }

  onClosed(listener: WorkerListener): void {
    const { id } = listener.facts;
    this.#byId.delete(id);
    this.#opened.delete(id);
    this.#closed.push(id);
    this.#observer.onClosed(listener);
    this.#reportSoon();
  }

  report(): void {
    clearImmediate(this.#reportTimer);
    this.#reportTimer = undefined;
    const isPending =
      this.#pending.size > 0 || this.all.some((each) => each.isPending) || this.#settleTimer !== undefined;
    this.#send({
      type: 'report',
      report: { opened: [...this.#opened.values()], closed: this.#closed.splice(0), isPending },
    });
    this.#opened.clear();
    this.#forgetSpentReceivers();
    this.#reviewChannel();
  }

  onReady(): void {
    this.isReady = true;
    this.#reviewChannel();
  }

  /**
   * The channel to the supervisor keeps the process alive on behalf of its listeners. A ready program that has none may end,
   * as it would alone, unless it has never had one and works on messages from the primary.
   */
  #reviewChannel(): void {
    const isFed = this.#lastId === 0 && listensForMessages();
    const isNeeded =
      !this.isReady || isFed || this.#pending.size > 0 || this.all.some(({ facts }) => !facts.isIncidental);
    if (isNeeded !== this.#isChannelRefed) process.channel?.[isNeeded ? 'ref' : 'unref']();
    this.#isChannelRefed = isNeeded;
  }

  #forgetSpentReceivers(): void {
    for (const [receiver, listener] of this.#receivers)
      if (listener.receiver !== receiver && !receiver.countConnections?.()) this.#receivers.delete(receiver);
  }

  #reportSoon(): void {
    this.#reportTimer ??= setImmediate(() => this.report());
  }

  #settleAnew(): void {
    clearTimeout(this.#settleTimer);
    this.#settleTimer = setTimeout(() => {
      this.#settleTimer = undefined;
      this.#reportSoon();
    }, SETTLE_MS).unref();
  }
}
