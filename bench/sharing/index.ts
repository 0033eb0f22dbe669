/** `sockwright run` beside `node:cluster`, each with four workers of one HTTP program. SHARING=part,… runs only those. */
import { execFileSync } from 'node:child_process';
import { setTimeout as sleep } from 'node:timers/promises';
import { comparison, type Figure } from '../support/figures.js';
import { buildProgram } from '../support/programs.js';
import { countLosses, latenciesAtRate, wrk } from './clients.js';
import type { Held } from './level.js';
import { buildApp, freePort, type Kind, type Running, withServer, WORKERS } from './servers.js';

const ROUNDS = 7;
const ROUND_SECONDS = 2;
const FIXED_RATE = 1000;

async function speed(): Promise<Figure[]> {
  const measured = { sockwright: { rates: [], cpu: [] }, cluster: { rates: [], cpu: [] } } as Record<
    Kind,
    { rates: number[]; cpu: number[] }
  >;
  async function round(kind: Kind, server: Running): Promise<void> {
    const before = server.cpuSeconds();
    const served = await wrk(server.port, ROUND_SECONDS);
    measured[kind].rates.push(served / ROUND_SECONDS);
    measured[kind].cpu.push(((server.cpuSeconds() - before) * 1e6) / served);
  }
  await withServer('sockwright', {}, (ours) =>
    withServer('cluster', {}, async (theirs) => {
      // Until the workers' code is compiled.
      for (const { port } of [ours, theirs]) await wrk(port, 5);
      for (let done = 0; done < ROUNDS; done++) {
        await round('sockwright', ours);
        await round('cluster', theirs);
      }
    }),
  );
  const { sockwright, cluster } = measured;
  return [
    ...comparison('CPU per connection', 'cluster', 'µs', [sockwright.cpu, cluster.cpu], { atMost: 0.6 }),
    ...comparison('connections', 'cluster', '/s', [sockwright.rates, cluster.rates], { atLeast: 1.3 }),
  ];
}

async function loss(): Promise<Figure[]> {
  const under = (kind: Kind): ReturnType<typeof countLosses> =>
    withServer(kind, {}, (server) => {
      const signals = [
        'SIGHUP',
        'SIGHUP',
        'SIGTTIN',
        'SIGHUP',
        'SIGTTOU',
        'SIGTTOU',
        'SIGHUP',
        'SIGTTIN',
      ] as const;
      const steps = Array.from({ length: 5 }, () => signals.map((name) => () => server.signal(name)));
      return countLosses(server.port, 100_000, steps.flat());
    });
  const [ours, theirs] = [await under('sockwright'), await under('cluster')];
  return [
    { what: '20 reloads, 20 scalings: sent to sockwright', value: ours.sent, unit: '', atLeast: 100_000 },
    { what: '20 reloads, 20 scalings: lost by sockwright', value: ours.lost, unit: '', atMost: 0 },
    { what: '20 reloads, 20 scalings: sent to cluster', value: theirs.sent, unit: '' },
    { what: '20 reloads, 20 scalings: lost by cluster', value: theirs.lost, unit: '' },
  ];
}

async function stall(): Promise<Figure[]> {
  const under = (kind: Kind): Promise<number[]> =>
    withServer(kind, { STALL: '1' }, async ({ port }) => {
      await latenciesAtRate(port, FIXED_RATE, 2);
      return latenciesAtRate(port, FIXED_RATE, 16);
    });
  const [ours, theirs] = [await under('sockwright'), await under('cluster')];
  const at = (sorted: number[], share: number): number =>
    sorted[Math.ceil(sorted.length * share) - 1] as number;
  const allowed = Number(Math.max(at(theirs, 0.99) * 1.5, at(theirs, 0.99) + 10).toFixed(2));
  return [
    { what: 'one worker stalling, p99: sockwright', value: at(ours, 0.99), unit: 'ms', atMost: allowed },
    { what: 'one worker stalling, p99: cluster', value: at(theirs, 0.99), unit: 'ms' },
    { what: 'one worker stalling, p99.9: sockwright', value: at(ours, 0.999), unit: 'ms', atMost: 100 },
    { what: 'one worker stalling, p99.9: cluster', value: at(theirs, 0.999), unit: 'ms' },
  ];
}

async function idle(): Promise<Figure[]> {
  const percent = await withServer('sockwright', {}, async (server) => {
    // After traffic, so that anything which it has set going would show.
    await latenciesAtRate(server.port, 100, 1);
    const [before, began] = [server.cpuSeconds(), performance.now()];
    await sleep(5000);
    return ((server.cpuSeconds() - before) * 100_000) / (performance.now() - began);
  });
  const program = buildProgram(new URL('level.ts', import.meta.url));
  // Left to itself, V8 grows and shrinks its young generation by 8 MB, which would hide a leak or look like one.
  const flags = ['--expose-gc', '--max-semi-space-size=1'];
  const output = execFileSync(process.execPath, [...flags, program, String(WORKERS), buildApp()], {
    env: { ...process.env, PORT: String(await freePort()) },
  });
  const [before, after] = JSON.parse(output.toString()) as [Held, Held];
  return [
    { what: 'idle: supervisor and workers, of one core', value: percent, unit: '%', atMost: 1 },
    {
      what: '50 reloads: descriptors gained',
      value: after.descriptors - before.descriptors,
      unit: '',
      atMost: 0,
    },
    {
      what: '50 reloads: heap, to before',
      value: after.heapBytes / before.heapBytes,
      unit: 'times',
      atMost: 1.1,
    },
    {
      what: '50 reloads: resident memory, to before',
      value: after.residentBytes / before.residentBytes,
      unit: 'times',
      atMost: 1.1,
    },
  ];
}

export async function run(): Promise<Figure[]> {
  const parts = { speed, loss, stall, idle };
  const figures: Figure[] = [];
  for (const name of process.env.SHARING?.split(',') ?? Object.keys(parts)) {
    if (!Object.hasOwn(parts, name)) throw new Error(`SHARING takes ${Object.keys(parts).join(', ')}`);
    figures.push(...(await parts[name as keyof typeof parts]()));
  }
  return figures;
}
