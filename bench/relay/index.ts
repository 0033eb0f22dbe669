/** The CPU and memory of `relay`, beside `pipe()` and HAProxy. */
import { execFileSync } from 'node:child_process';
import { type Figure, geometricMean, ratioOfMeans } from '../support/figures.js';
import { buildC, buildProgram } from '../support/programs.js';
import type { Measured, NodeProxy, Proxy, Workload } from './measure.js';

const TITLES: Record<Proxy, string> = {
  owned: 'relay of OwnedSockets',
  built: 'relay on listenOwned and connectOwned',
  net: 'relay of net.Sockets',
  pipe: 'pipe()',
  haproxy: 'HAProxy',
  splicingHaproxy: 'HAProxy with splice',
};

interface Row {
  readonly title: string;
  readonly unit: string;
  /** From nanoseconds for each of the workload's steps to `unit`. */
  readonly scale: number;
  readonly toPipe: number;
  readonly toHaproxy: number;
  readonly heldToTargets: readonly Proxy[];
}

const ROWS: Record<Workload, Row> = {
  bulk: {
    title: 'CPU per GB',
    unit: 'ms',
    scale: 1e3 / 2 ** 20,
    toPipe: 0.25,
    toHaproxy: 1.1,
    heldToTargets: ['owned', 'built', 'net'],
  },
  trips: {
    title: 'CPU per round trip',
    unit: 'µs',
    scale: 1e-3,
    toPipe: 0.75,
    toHaproxy: 1.05,
    heldToTargets: ['owned', 'built', 'net'],
  },
  connections: {
    title: 'CPU per connection',
    unit: 'µs',
    scale: 1e-3,
    toPipe: 0.6,
    toHaproxy: 1.2,
    heldToTargets: ['owned', 'built'],
  },
};

function cpuFigures(
  { title, unit, scale, toPipe, toHaproxy, heldToTargets }: Row,
  samples: Record<Proxy, number[]>,
): Figure[] {
  const { haproxy, splicingHaproxy, pipe } = samples;
  const bestHaproxy = geometricMean(haproxy) < geometricMean(splicingHaproxy) ? haproxy : splicingHaproxy;
  const ratio = (proxy: Proxy, peer: string, theirs: number[], atMost: number): Figure => ({
    what: `${title}: ${TITLES[proxy]} to ${peer}`,
    value: ratioOfMeans(samples[proxy], theirs),
    unit: 'times',
    ...(heldToTargets.includes(proxy) && { atMost }),
  });
  return [
    ...(Object.keys(TITLES) as Proxy[]).map((proxy) => ({
      what: `${title}: ${TITLES[proxy]}`,
      value: geometricMean(samples[proxy]) * scale,
      unit,
    })),
    ...(['owned', 'built', 'net'] as const).flatMap((proxy) => [
      ratio(proxy, 'pipe()', pipe, toPipe),
      ratio(proxy, 'the cheaper HAProxy', bestHaproxy, toHaproxy),
    ]),
  ];
}

function memoryFigures({ idleCounts, memory }: Measured): Figure[] {
  const perCount = idleCounts.flatMap((count, index): Figure[] => {
    const title = `Memory per idle relay at ${count.toLocaleString('en')}`;
    const bytes = (proxy: NodeProxy): number => memory[proxy][index] as number;
    return [
      ...(['owned', 'net', 'pipe'] as const).map((proxy) => ({
        what: `${title}: ${TITLES[proxy]}`,
        value: bytes(proxy),
        unit: 'bytes',
      })),
      ...(['owned', 'net'] as const).map((proxy) => ({
        what: `${title}: ${TITLES[proxy]} to pipe()`,
        value: bytes(proxy) / bytes('pipe'),
        unit: 'times',
        atMost: 1,
      })),
    ];
  });
  const growth = (['owned', 'net'] as const).map((proxy): Figure => {
    const [few = NaN, many = NaN] = memory[proxy];
    // Hash tables grow by doubling, so a level cost still wavers by a few per cent.
    return {
      what: `Memory per idle relay, many to few: ${TITLES[proxy]}`,
      value: many / few,
      unit: 'times',
      atMost: 1.05,
    };
  });
  return [...perCount, ...growth];
}

export function run(): Figure[] {
  const beside = (name: string): URL => new URL(name, import.meta.url);
  const output = execFileSync(
    'unshare',
    [
      process.getuid?.() === 0 ? '-n' : '-Urn',
      process.execPath,
      buildProgram(beside('measure.ts')),
      buildC(beside('load.c')),
      buildProgram(beside('proxy.ts')),
    ],
    {
      env: { ...process.env, PATH: `${process.env.PATH}:/usr/sbin:/sbin` },
      stdio: ['ignore', 'pipe', 'inherit'],
    },
  );
  const measured = JSON.parse(output.toString()) as Measured;
  return [
    ...(Object.keys(ROWS) as Workload[]).flatMap((workload) =>
      cpuFigures(ROWS[workload], measured.cpu[workload]),
    ),
    ...memoryFigures(measured),
  ];
}
