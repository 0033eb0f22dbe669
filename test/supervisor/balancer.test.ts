// The balancer on a simulated clock, with a model of the kernel, the workers and their clients.
import fc from 'fast-check';
import { afterEach, beforeEach, expect, test, vi } from 'vitest';
import { Balancer } from '../../src/supervisor/primary/addresses/balancer.js';
import { IN_USE_MS } from '../../src/supervisor/protocol.js';

const TICK_MS = 40;

beforeEach(() => void vi.useFakeTimers());
afterEach(() => void vi.useRealTimers());

class Port {
  workers = [];
  clients = [];
  weights = undefined;
  moves = 0;
  stops = [];
  now = 0;

  constructor(size, seed) {
    this.random = () => (seed = (seed * 48_271) % 0x7fffffff) / 0x7fffffff;
    for (let slot = 0; slot < size; slot++) this.replace(slot);
    this.balancer = new Balancer({
      members: () => [...this.workers],
      steer: (weights) => (this.weights = weights),
      onStop: (worker) => this.stops.push(worker),
    });
  }

  /** `keepsMs` is how long the worker keeps a connection before it drops it. */
  replace(slot, keepsMs = Infinity) {
    const worker = { slot, keepsMs, isStalled: false, toShed: 0, shedCount: 0, arrived: 0, reported: 0 };
    this.workers[slot] = Object.assign(worker, { shed: (count) => (worker.toShed = count) });
    this.balancer?.review();
  }

  chances() {
    const weights = this.workers.map(({ slot }) => this.weights?.get(slot) ?? (this.weights ? 0 : 1));
    const total = weights.reduce((sum, weight) => sum + weight);
    return weights.map((weight) => weight / total);
  }

  connect(client) {
    let left = this.random();
    const index = this.chances().findIndex((chance) => (left -= chance) <= 0);
    Object.assign(client, { worker: this.workers.at(index), since: this.now, requests: 0, isMovable: false });
  }

  /** A lasting client never asks again, a quiet one seldom does, and a short one leaves after one answer. */
  add(kind, count) {
    const gapMs = { pooled: 40, slow: 600, quiet: 4000, lasting: Infinity, short: Infinity }[kind];
    for (let made = 0; made < count; made++)
      this.clients.push({ kind, gapMs, dueAt: this.now + this.random() * 80 });
  }

  ask(client) {
    if (!client.worker) this.connect(client);
    const { worker } = client;
    client.dueAt = this.now + client.gapMs;
    if (client.kind === 'short' || worker.keepsMs === 0) return void (client.worker = undefined);
    if (++client.requests === 2 && client.gapMs < IN_USE_MS)
      [client.isMovable, worker.arrived] = [true, worker.arrived + 1];
    if (!client.isMovable || worker.toShed === 0) return;
    worker.toShed--;
    worker.shedCount++;
    this.moves++;
    client.worker = undefined;
  }

  counts = () =>
    this.workers.map((worker) => this.clients.filter((c) => c.worker === worker && c.isMovable).length);

  run(ms) {
    for (const end = this.now + ms; this.now < end; this.now += TICK_MS) {
      for (const client of this.clients) {
        const { worker, since } = client;
        if (worker && (this.workers[worker.slot] !== worker || this.now - since > worker.keepsMs))
          client.worker = undefined;
        if (client.dueAt <= this.now) this.ask(client);
      }
      this.counts().forEach((movable, slot) => {
        const worker = this.workers[slot];
        const { arrived, shedCount: shed, reported } = worker;
        if (movable !== reported || arrived + shed > 0)
          this.balancer.onLoad(worker, { movable, arrived, shed });
        Object.assign(worker, { arrived: 0, shedCount: 0, reported: movable });
      });
      vi.advanceTimersByTime(TICK_MS);
      const multiples = this.chances().map((chance) => chance * this.workers.length);
      if (Math.min(...multiples) < 0.5 - 1e-9 || Math.max(...multiples) > 2 + 1e-9)
        throw new Error(`The workers' chances are ${multiples} times an even share`);
    }
  }
}

const kind = fc.constantFrom('pooled', 'pooled', 'slow', 'quiet', 'lasting', 'short');
const event = fc.oneof(
  fc.tuple(kind, fc.integer({ min: 1, max: 60 })).map(([which, count]) => ({ burst: which, count })),
  fc.record({ restart: fc.nat(), keepsMs: fc.constantFrom(Infinity, Infinity, 0, 200) }),
  fc.record({ leave: fc.integer({ min: 1, max: 40 }) }),
);
const history = fc.array(fc.tuple(event, fc.integer({ min: 0, max: 3000 })), { minLength: 1, maxLength: 8 });

test('holds its bounds and comes to rest, whatever the clients and the workers do', () => {
  const property = fc.property(
    fc.integer({ min: 2, max: 8 }),
    fc.integer({ min: 1, max: 1e9 }),
    history,
    (size, seed, events) => {
      const port = new Port(size, seed);
      for (const [{ burst, count, restart, keepsMs, leave }, pauseMs] of events) {
        if (burst) port.add(burst, count);
        else if (leave) port.clients.splice(0, leave);
        else port.replace(restart % size, keepsMs);
        port.run(pauseMs);
      }
      port.run(120_000);
      const { moves } = port;
      port.run(20_000);
      port.balancer.close();
      expect({ moves: port.moves, weights: port.weights }).toEqual({ moves, weights: undefined });
      expect(port.stops).toHaveLength(new Set(port.stops).size);
      const counts = port.counts();
      if (port.stops.length === 0 && port.workers.every(({ keepsMs }) => keepsMs === Infinity))
        expect(Math.max(...counts) - Math.min(...counts)).toBeLessThanOrEqual(
          Math.max(1, Math.min(...counts) / 10),
        );
    },
  );
  fc.assert(property, { seed: 19, numRuns: 60 });
});

test('never moves a connection that is not in use, nor steers for one', () => {
  const port = new Port(4, 1);
  for (const which of ['lasting', 'quiet', 'short']) port.add(which, 100);
  port.run(1000);
  port.replace(1);
  port.run(20_000);
  expect([port.moves, port.weights]).toEqual([0, undefined]);
});

test('gives a sick worker few connections, however large the pool, and starts again when it is replaced', () => {
  const port = new Port(4, 2);
  port.add('pooled', 400);
  port.run(5000);
  port.replace(1, 0);
  const before = port.moves;
  port.run(30_000);
  expect(port.moves - before).toBeLessThanOrEqual(24);
  expect(port.stops).toEqual([port.workers[1]]);
  port.replace(1);
  port.run(5000);
  expect(Math.min(...port.counts())).toBeGreaterThan(90);
});

test('starts again when the worker gains a connection by itself', () => {
  const port = new Port(2, 3);
  port.replace(1, 0);
  port.add('pooled', 40);
  port.run(10_000);
  port.workers[1].keepsMs = Infinity;
  port.run(10_000);
  expect(port.counts()).toEqual([40, 0]);
  port.add('pooled', 20);
  port.run(5000);
  expect(Math.min(...port.counts())).toBeGreaterThanOrEqual(29);
});
