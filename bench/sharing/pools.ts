/** How evenly a pool of kept-alive connections, such as a proxy's, is spread over the workers. */
import { Agent } from 'node:http';
import { setTimeout as sleep } from 'node:timers/promises';
import { type Figure, percentile } from '../support/figures.js';
import { ask, HOST } from './clients.js';
import { besidePeers } from './rows.js';
import { inTurns, withServer, WORKERS } from './servers.js';

const ROUNDS = 7;
const SETTLE_MS = 1000;
const AFTER_SCALING_MS = 2000;
const MEASURE_MS = 1500;
const STEADY_MS = 5000;

interface Pool {
  /** The worker that last answered on each connection. */
  readonly workers: string[];
  latencies: number[];
  closed: number;
}

/** Each connection sends its next request as soon as it has an answer, and is opened again if the server closes it. */
async function withPool<T>(
  port: number,
  path: string,
  size: number,
  use: (pool: Pool) => Promise<T>,
): Promise<T> {
  const pool: Pool = { workers: [], latencies: [], closed: 0 };
  let isOpen = true;
  const clients = Array.from({ length: size }, async (_, index) => {
    const agent = new Agent({ keepAlive: true, maxSockets: 1 });
    const seen = new WeakSet<object>();
    agent.on('free', (socket: NodeJS.EventEmitter) => {
      if (!seen.has(socket)) seen.add(socket.once('close', () => pool.closed++));
    });
    while (isOpen) {
      const began = performance.now();
      const worker = await ask({ host: HOST, port, path, agent });
      if (worker === undefined) throw new Error('A request of the pool failed');
      pool.workers[index] = worker;
      pool.latencies.push(performance.now() - began);
    }
    agent.destroy();
  });
  const [result] = await Promise.all([use(pool).finally(() => (isOpen = false)), ...clients]);
  return result;
}

export async function pool(): Promise<Figure[]> {
  const measured = await inTurns(
    ROUNDS,
    ({ port }) => withPool(port, '/who', 8, () => sleep(2000)),
    ({ port }) =>
      withPool(port, '/work', 8, async (open) => {
        await sleep(SETTLE_MS);
        const began = performance.now();
        open.latencies = [];
        await sleep(MEASURE_MS);
        const perSecond = (open.latencies.length * 1000) / (performance.now() - began);
        return { perSecond, p95: percentile(open.latencies, 0.95) };
      }),
  );
  return [
    ...besidePeers('pool of 8, requests', '/s', (kind) => measured[kind].map(({ perSecond }) => perSecond), {
      cluster: { atLeast: 0.97 },
    }),
    ...besidePeers('pool of 8, p95', 'ms', (kind) => measured[kind].map(({ p95 }) => p95), {
      cluster: { atMost: 1 },
    }),
  ];
}

function countsOf({ workers }: Pool): number[] {
  const counts = [...new Set(workers)].map((name) => workers.filter((other) => other === name).length);
  return Array.from({ length: WORKERS }, (_, index) => counts[index] ?? 0);
}

export async function scaling(): Promise<Figure[]> {
  const under = (kind: 'sockwright' | 'cluster'): Promise<{ counts: number[]; closed: number }> =>
    withServer(kind, { workers: 2 }, (server) =>
      withPool(server.port, '/who', 64, async (open) => {
        await sleep(SETTLE_MS);
        await server.signal('SIGTTIN');
        await server.signal('SIGTTIN');
        await sleep(AFTER_SCALING_MS);
        const counts = countsOf(open);
        open.closed = 0;
        await sleep(STEADY_MS);
        return { counts, closed: open.closed };
      }),
    );
  const [ours, theirs] = [await under('sockwright'), await under('cluster')];
  const title = 'pool of 64, 2 s after scaling from 2 to 4';
  return [
    { what: `${title}, emptiest: sockwright`, value: Math.min(...ours.counts), unit: '', atLeast: 14 },
    { what: `${title}, fullest: sockwright`, value: Math.max(...ours.counts), unit: '', atMost: 18 },
    { what: `${title}, emptiest: cluster`, value: Math.min(...theirs.counts), unit: '' },
    { what: `${title}, fullest: cluster`, value: Math.max(...theirs.counts), unit: '' },
    { what: 'pool of 64, closed in the next 5 s: sockwright', value: ours.closed, unit: '', atMost: 0 },
  ];
}
