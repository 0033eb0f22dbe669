/** Writes docs/performance.md and its chart from each benchmark's latest figures and its method.md. */
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { writeGenerated } from '../../scripts/write-generated.js';
import { drawChart } from './chart.js';
import { type Figure, formatTarget, formatValue, holds } from './figures.js';
import { BENCH, OUTPUT } from './programs.js';

const TITLES: Readonly<Record<string, string>> = {
  'port-restarts': 'Restarting processes that share a port',
  sharing: 'Sharing a port',
  deploying: 'Watching the workers',
  metrics: 'Metrics',
  relay: 'Relay',
  restarts: 'Restarting a balancer',
  proxy: 'The PROXY protocol',
  datagrams: 'Datagrams',
  files: 'Sending files',
  descriptors: 'Passing descriptors',
  options: 'Options',
  prepare: 'Prepared connections',
  inspect: 'Inspecting a process',
  import: 'Importing the package',
};

const figuresOf = (name: string): Figure[] =>
  JSON.parse(readFileSync(join(OUTPUT, `${name}.json`), 'utf8')) as Figure[];

/** The rows that open the page: a benchmark, one of its figures, and the words for it there. */
const HEADLINES = [
  [
    'sharing',
    'CPU per fresh connection: to cluster',
    "The supervisor's CPU for a new connection, to `node:cluster`'s",
  ],
  ['sharing', 'CPU per kept-alive request: to cluster', 'The same, for a request on a kept-alive connection'],
  ['sharing', 'idle memory: to cluster', 'The same, for idle memory with four workers'],
  [
    'relay',
    'CPU per connection: relay on listenOwned and connectOwned to the cheaper HAProxy',
    "A relay's CPU for a connection, to HAProxy's",
  ],
  ['relay', 'CPU per GB: relay on listenOwned and connectOwned to the cheaper HAProxy', 'The same, for a GB'],
  [
    'datagrams',
    'CPU per datagram received: to dgram',
    "CPU for a datagram that is received in a batch, to `dgram`'s",
  ],
  ['options', 'write: to a bare koffi call', 'Setting an option, to a bare koffi call'],
  ['prepare', 'default options: to plain', 'A connect with three default options, to a plain one'],
  [
    'import',
    'require, a first option: to koffi',
    'Loading `sockwright/options` and setting an option, to loading koffi',
  ],
] as const;

function tableOf(figures: readonly Figure[]): string {
  const rows = figures.map((figure) => {
    const target = formatTarget(figure) + (holds(figure) ? '' : ': **falls short**');
    return `| ${figure.what} | ${formatValue(figure)} ${figure.unit} | ${target} |`;
  });
  return ['| What | Measured | Target |', '| --- | --: | --- |', ...rows].join('\n');
}

function headlines(): Figure[] {
  return HEADLINES.map(([name, what, words]) => {
    const figure = figuresOf(name).find((each) => each.what === what);
    if (!figure) throw new Error(`The benchmark ${name} has no figure named "${what}"`);
    return { ...figure, what: words };
  });
}

const section = (name: string, title: string): string =>
  `## ${title}\n\n${tableOf(figuresOf(name))}\n\n${readFileSync(join(BENCH, name, 'method.md'), 'utf8')}`;

export async function publish(machine: string): Promise<void> {
  const costs = Object.keys(TITLES).flatMap((name) =>
    figuresOf(name)
      .filter(({ unit, atMost }) => unit === 'times' && atMost !== undefined)
      .map((figure) => ({ ...figure, what: `${name}, ${figure.what}` })),
  );
  writeFileSync(join(BENCH, '..', 'docs', 'performance.svg'), drawChart(costs));
  await writeGenerated(
    'docs/performance.md',
    [
      '<!-- Written by `npm run bench -- --publish`, from bench/*/method.md. Do not edit. -->',
      '# Performance',
      tableOf(headlines()),
      `Use these figures to judge what sockwright costs beside the alternatives. \`npm run bench\` measured them on ${machine}. Times vary from run to run, so each target is a ratio to a peer ` +
        "in the same run. A ratio is the quotient of the two figures that are printed with it. The benchmarks need Linux, a C and C++ compiler, and Debian's wrk and haproxy.",
      '![Each cost as a multiple of its peer’s, beside its target](performance.svg)',
      ...Object.entries(TITLES).map(([name, title]) => section(name, title)),
    ].join('\n\n'),
  );
}
