/** A worker's record of what it listens on, whose changes it reports to the supervisor. */
import { errorMonitor, type EventEmitter } from 'node:events';
import type { AddressInfo, Server } from 'node:net';
import type { ListenerKind } from '../../sockets/worker-link.js';
import type { Listener, Send } from '../protocol.js';
import type { Endpoint } from './endpoints.js';
import { WorkerListener } from './listener.js';

/** A listener that is closed again within this time, as a probe for a free port is, does not make the worker ready. */
const SETTLE_MS = 100;

export interface Facts {
  readonly address?: AddressInfo | undefined;
  readonly isIncidental?: boolean;
}

interface Observer {
  onOpen(endpoint: Endpoint | undefined, listener: WorkerListener): void;
  onClose(listener: WorkerListener): void;
}

export class Listeners {
  /** Those that listen, and those that did and still have connections. */
  readonly endpoints = new Map<Endpoint, WorkerListener>();
  readonly #byId = new Map<number, WorkerListener>();
  /** Those that have been claimed, and do not listen yet. */
  readonly #claimed = new Set<WorkerListener>();
  /** The way to stop watching each server whose `listen` has not ended. */
  readonly #pending = new Map<Server, () => void>();
  readonly #opened = new Map<number, Listener>();
  readonly #closed: number[] = [];
  readonly #send: Send;
  readonly #observer: Observer;
  #lastId = 0;
  #reportTimer: NodeJS.Immediate | undefined;
  #settleTimer: NodeJS.Timeout | undefined;

  constructor(send: Send, observer: Observer) {
    this.#send = send;
    this.#observer = observer;
  }

  get all(): Iterable<WorkerListener> {
    return this.#byId.values();
  }

  /** A server that has listened twice has two endpoints, and one count. */
  get connectionCount(): number {
    const byOwner = new Map([...this.endpoints.keys()].map((each) => [each.server ?? each, each]));
    return [...byOwner.values()].reduce((sum, endpoint) => sum + endpoint.countConnections(), 0);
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
  }

  add(kind: ListenerKind, name: string, holder: Listener['holder']): WorkerListener {
    const listener = new WorkerListener(++this.#lastId, kind, name, holder);
    this.#byId.set(listener.id, listener);
    this.#claimed.add(listener);
    return listener;
  }

  /** The listener is in use. It may be opened again with another endpoint, after `detach`. */
  open(
    listener: WorkerListener,
    endpoint: Endpoint | undefined,
    { address, isIncidental = false }: Facts = {},
  ): void {
    const { id, kind, name, holder } = listener;
    if (!this.#byId.has(id)) return;
    if (endpoint) this.endpoints.set(endpoint, listener);
    if (endpoint?.server) this.#pending.get(endpoint.server)?.();
    listener.serveWith(endpoint);
    if (this.#claimed.delete(listener)) {
      this.#opened.set(id, { id, kind, name, holder, address, isIncidental });
      // A program may open UDP clients all its life.
      if (!isIncidental || this.#byId.size === 1) this.#settleAnew();
      this.#reportSoon();
    }
    this.#observer.onOpen(endpoint, listener);
  }

  detach(listener: WorkerListener): void {
    const { endpoint } = listener;
    listener.serveWith(undefined);
    endpoint?.whenEmpty(() => this.endpoints.delete(endpoint));
  }

  close(listener: WorkerListener): void {
    if (!this.#byId.delete(listener.id)) return;
    this.detach(listener);
    listener.giveAllBack();
    this.#claimed.delete(listener);
    this.#opened.delete(listener.id);
    this.#closed.push(listener.id);
    this.#observer.onClose(listener);
    this.#reportSoon();
  }

  report(): void {
    clearImmediate(this.#reportTimer);
    this.#reportTimer = undefined;
    const isPending = this.#pending.size > 0 || this.#claimed.size > 0 || this.#settleTimer !== undefined;
    this.#send({
      type: 'report',
      report: { opened: [...this.#opened.values()], closed: this.#closed.splice(0), isPending },
    });
    this.#opened.clear();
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
