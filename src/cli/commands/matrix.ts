import { OPTION_NAMES } from '../../../platforms/catalogue/index.js';
import { type CapabilityName, FEATURE_NAMES, isFeatureName } from '../../../platforms/features.js';
import { PLATFORM_NAMES } from '../../../platforms/index.js';
import { matrixOf, refusalRows } from '../../capabilities/matrix.js';
import { type Command, EXIT } from '../command.js';
import { printJson } from '../output.js';
import { type Cell, formatOf, MARKDOWN_FLAG, printDocument, type Table } from '../reports/document.js';
import { namesIn } from '../reports/report.js';

const YES: Cell = { text: 'yes', style: 'green' };
const NO: Cell = { text: 'no', style: 'dim' };

const tableOf = (title: string, names: readonly CapabilityName[]): Table => ({
  head: [title, ...PLATFORM_NAMES],
  rows: Object.entries(matrixOf(names)).map(([name, systems]) => [
    name,
    ...PLATFORM_NAMES.map((system) => (systems[system] ? YES : NO)),
  ]),
});

export const matrix: Command = {
  summary: 'Show which system has which option and feature',
  operands: '[NAMES]',
  flags: {
    json: { description: 'Print { [name]: { linux, darwin, freebsd, win32 } } with booleans' },
    markdown: MARKDOWN_FLAG,
  },
  notes: [
    'NAMES limits it to those options and features; separate them with commas.',
    "The table holds for each system's recent releases. 'sockwright doctor' asks the running one.",
  ],
  run(invocation) {
    const [asked, format] = [namesIn(invocation.operands), formatOf(invocation)];
    const names = asked.length > 0 ? asked : [...OPTION_NAMES.toSorted(), ...FEATURE_NAMES];
    const [options, features] = [names.filter((name) => !isFeatureName(name)), names.filter(isFeatureName)];
    const rows = refusalRows().filter(
      ([subject]) => asked.length === 0 || asked.some((name) => name === subject),
    );
    if (format === 'json') printJson(matrixOf(names));
    else
      printDocument(
        [tableOf('option', options), tableOf('feature', features), { head: ['refused', 'on', 'rule'], rows }],
        format,
      );
    return EXIT.fine;
  },
};
