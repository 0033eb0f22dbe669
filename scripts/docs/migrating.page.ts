/** The table of names in docs/options/migrating.md: a row for each of ours, from the catalogue and the generated constants. */
import { OPTION_NAMES } from '../../platforms/catalogue/index.js';
import { allPlatforms } from '../../platforms/index.js';
import { code, markdownTable, writeGeneratedPart } from './parts.js';
import { RUST_NAMES } from './rust-names.js';

const platforms = allPlatforms();

/** The C options that no binding names: those behind a function. */
const FUNCTIONS: Readonly<Record<string, RegExp>> = {
  'attachFilter()': /^SO_ATTACH_FILTER$/,
  'detachFilter()': /^SO_DETACH_FILTER$/,
  'group.steer()': /^SO_(ATTACH_REUSEPORT_CBPF|DETACH_REUSEPORT_BPF)$/,
  'joinGroup()': /_(ADD|JOIN)_\w*(MEMBERSHIP|GROUP)$/,
  'leaveGroup()': /_(DROP|LEAVE)_\w*(MEMBERSHIP|GROUP)$/,
};
const isLevel = (name: string): boolean => /^(SOL|IPPROTO)_/.test(name);

const constants = [...new Set(platforms.flatMap(({ headers }) => Object.keys(headers.options)))].sort();
const offered = new Map<string, readonly string[]>([
  ...OPTION_NAMES.toSorted().map((name) => {
    const cNames = platforms.flatMap((platform) => platform.binding(name)?.cNames ?? []);
    return [name, [...new Set(cNames)]] as const;
  }),
  ...Object.entries(FUNCTIONS).map(
    ([name, pattern]) => [name, constants.filter((cName) => pattern.test(cName))] as const,
  ),
]);

const stray = Object.keys(RUST_NAMES).find((name) => !offered.has(name));
if (stray !== undefined) throw new Error(`rust-names.ts has ${stray}, which the package does not`);

const list = (names: readonly string[]): string => names.map(code).join(', ');
const rows = [...offered].map(([name, cNames]) => {
  const [socket2 = '', nix = '', net2 = ''] = RUST_NAMES[name] ?? [];
  return [
    code(name),
    list(cNames),
    ...[socket2, nix, net2].map((names) => list(names.split(' ').filter(Boolean))),
  ];
});
const taken = new Set([...offered.values()].flat());

await writeGeneratedPart(
  'docs/options/migrating.md',
  `${markdownTable(['sockwright', 'C', 'socket2', 'nix', 'net2'], rows)}

## Only in \`constants\`

Use these with [\`setRawOption\`, \`getRawOption\` or \`defineOption\`](reading-and-setting.md#by-number-and-your-own), on the systems
that have them: ${list(constants.filter((name) => !isLevel(name) && !taken.has(name)))}.`,
);
