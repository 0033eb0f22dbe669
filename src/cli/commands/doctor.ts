import type { Probe } from '../../../native/node/probe.js';
import { PROBES } from '../../../native/node/probes.js';
import { RUNTIME } from '../../../native/runtime.js';
import { capabilities } from '../../capabilities/capabilities.js';
import type { Capability } from '../../options/trial.js';
import { type Command, EXIT } from '../command.js';
import { printError, printJson } from '../output.js';
import { type Block, formatOf, MARKDOWN_FLAG, printDocument, type Table } from '../reports/document.js';
import { describeSystem, entriesOf, namesIn, type Report, statusCell, statusOf } from '../reports/report.js';

type Entry = readonly [name: string, capability: Capability];

const works = ([, capability]: Entry): boolean => statusOf(capability) === 'yes';

function tableOf(title: string, entries: readonly Entry[]): Table {
  const hasReasons = !entries.every(works);
  return {
    head: [title, 'works', ...(hasReasons ? ['why not'] : [])],
    rows: entries.map(([name, capability]) => [
      name,
      statusCell(statusOf(capability)),
      ...(hasReasons ? [capability.reason ?? ''] : []),
    ]),
  };
}

/** Bun and Deno are known to differ from Node, and the features say what that costs. */
const failedProbes = (): Probe[] => (RUNTIME === 'node' ? PROBES.filter((probe) => !probe.passes()) : []);

function describe(report: Report): Block[] {
  const [features, options] = [Object.entries(report.features), Object.entries(report.options)];
  const share = (entries: Entry[]): string => `${entries.filter(works).length} of ${entries.length}`;
  const failing = (entries: Entry[]): Entry[] => entries.filter((entry) => !works(entry));
  return [
    describeSystem(report),
    `${share(features)} features and ${share(options)} options work.`,
    {
      head: ["failed probe of Node's internals", 'what happens instead'],
      rows: failedProbes().map(({ name, fallback }) => [name, fallback]),
    },
    tableOf('feature', failing(features)),
    tableOf('option', failing(options)),
    tableOf('feature', features.filter(works)),
    tableOf('option', options.filter(works)),
  ];
}

export const doctor: Command = {
  summary: 'Try each option and feature on this system, and say why one is missing',
  flags: {
    json: { description: 'Print what capabilities() returns, whole even with --require' },
    markdown: MARKDOWN_FLAG,
    require: {
      value: 'NAMES',
      description:
        'Show only these options and features, and exit with 1 unless all work; separate them with commas',
    },
  },
  notes: [
    "'blocked' means that the system has it, but a privilege or a sysctl stands in the way. That fails --require too.",
    'SOCKWRIGHT_SIMULATE=win32 takes away what that system lacks, and SOCKWRIGHT_DISABLE=NAMES takes away single names.',
  ],
  run(invocation) {
    const [names, format] = [namesIn(invocation.values('require')), formatOf(invocation)];
    const report = capabilities();
    const all = entriesOf(report);
    const required = names.map((name): Entry => [name, all.get(name) as Capability]);
    if (format === 'json') printJson(report);
    else if (required.length === 0) printDocument(describe(report), format);
    else printDocument([describeSystem(report), tableOf('required', required)], format);
    // The full report has a table of them.
    if (format === 'json' || required.length > 0)
      for (const { name, fallback } of failedProbes())
        printError(`the probe ${name} of Node's internals fails. ${fallback}`);
    const unmet = required.filter((entry) => !works(entry));
    for (const [name, { reason }] of unmet) printError(`${name} is required, but ${reason}`);
    return unmet.length === 0 ? EXIT.fine : EXIT.failed;
  },
};
