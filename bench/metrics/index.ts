/** What `--metrics` costs the workers and the supervisor. */
import { setTimeout as sleep } from 'node:timers/promises';
import { ask, HOST, latenciesAtRate, wrk } from '../sharing/clients.js';
import { percentOfCore } from '../sharing/costs.js';
import { freePort, type Running, withServer } from '../sharing/servers.js';
import { comparison, type Figure, median } from '../support/figures.js';

const ROUNDS = 15;
const SCRAPE_EVERY_MS = 1000;
/** V8 compacts a new process's heap a few times, with or without metrics. */
const [SETTLE_MS, IDLE_MS] = [25_000, 10_000];
const SCRAPES = 15;

async function withMetrics<T>(
  workers: number,
  use: (server: Running, scrape: () => Promise<void>) => Promise<T>,
): Promise<T> {
  const port = await freePort();
  async function scrape(): Promise<void> {
    if (!(await ask({ host: HOST, port, path: '/metrics', agent: false })))
      throw new Error('A scrape failed');
  }
  return withServer('sockwright', { workers, flags: [`--metrics=${port}`] }, (server) => use(server, scrape));
}

async function cpuUsPerRequest(server: Running): Promise<number> {
  const before = server.cpuSeconds();
  const served = await wrk(server.port, 1, 'keep-alive');
  return ((server.cpuSeconds() - before) * 1e6) / served;
}

const whileScraped = (): Promise<Figure[]> =>
  withMetrics(4, async (ours, scrape) => {
    const scraper = setInterval(() => void scrape(), SCRAPE_EVERY_MS);
    try {
      const rounds: [number[], number[]] = [[], []];
      await withServer('cluster', {}, async (theirs) => {
        for (const { port } of [ours, theirs]) await wrk(port, 5, 'keep-alive');
        for (let round = 0; round < ROUNDS; round++) {
          rounds[0].push(await cpuUsPerRequest(ours));
          rounds[1].push(await cpuUsPerRequest(theirs));
        }
      });
      await latenciesAtRate(ours.port, 100, 1);
      await sleep(SETTLE_MS);
      return [
        ...comparison('CPU per kept-alive request, scraped once a second', 'cluster', 'µs', rounds, {
          atMost: 1.05,
        }),
        {
          what: 'idle CPU, scraped once a second: of one core',
          value: await percentOfCore(ours, IDLE_MS),
          unit: '%',
          atMost: 1,
        },
      ];
    } finally {
      clearInterval(scraper);
    }
  });

const scrapeMs = (workers: number): Promise<number> =>
  withMetrics(workers, async (_, scrape) => {
    const times: number[] = [];
    while (times.length < SCRAPES) {
      // A scrape that came sooner could be given the last one's text.
      await sleep(300);
      const began = performance.now();
      await scrape();
      times.push(performance.now() - began);
    }
    return median(times);
  });

export async function run(): Promise<Figure[]> {
  const [costs, few, many] = [await whileScraped(), await scrapeMs(6), await scrapeMs(64)];
  return [
    ...costs,
    { what: 'a scrape: 6 workers', value: few, unit: 'ms' },
    { what: 'a scrape: 64 workers', value: many, unit: 'ms' },
    { what: 'a scrape: 64 workers to 6', value: many / few, unit: 'times', atMost: 12 },
  ];
}
