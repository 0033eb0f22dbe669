import type { Command } from './command.js';
import { paint, table, wrap } from './output.js';

const INDENT = '  ';
const HELP_ROW = ['-h, --help', 'Show this help'];
const EXIT_CODES = 'Exit codes: 0 fine, 1 a requirement or check failed, 2 wrong usage or an unknown name.';

const section = (title: string, rows: readonly string[][]): string[] => [
  '',
  paint('bold', title),
  ...table(rows, INDENT),
];

export function generalHelp(commands: Readonly<Record<string, Command>>): string[] {
  return [
    'Usage: sockwright <command> [flags]',
    ...section(
      'Commands',
      Object.entries(commands).map(([name, { summary }]) => [name, summary]),
    ),
    ...section('Flags', [HELP_ROW, ['-v, --version', 'Show the version']]),
    '',
    "'sockwright <command> --help' describes one command.",
    EXIT_CODES,
  ];
}

export function commandHelp(name: string, { summary, operands, flags, notes = [] }: Command): string[] {
  const rows = Object.entries(flags).map(([flag, { value, description }]) => [
    value === undefined ? `--${flag}` : `--${flag} ${value}`,
    description,
  ]);
  return [
    `Usage: sockwright ${name} [flags]${operands === undefined ? '' : ` ${operands}`}`,
    '',
    ...wrap(`${summary}.`),
    ...section('Flags', [...rows, HELP_ROW]),
    ...notes.flatMap((note) => ['', ...wrap(note)]),
  ];
}
