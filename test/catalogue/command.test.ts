// The frame of the `sockwright` command, and `doctor` and `matrix`.
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { capabilities } from 'sockwright';
import { describe, expect, test } from 'vitest';
import { OPTION_NAMES } from '../../platforms/catalogue/index.js';
import { FEATURE_NAMES } from '../../platforms/features.js';
import { COMMANDS } from '../../src/cli/commands/index.js';
import { commandHelp } from '../../src/cli/help.js';
import { parseInvocation } from '../../src/cli/parse.js';
import { LACKED_OPTION, needs, UNSHARE } from '../support/needs.js';
import { PROJECT, start } from '../support/programs.js';

const { bin, version } = JSON.parse(readFileSync(join(PROJECT, 'package.json'), 'utf8'));
const COMMAND = [process.execPath, join(PROJECT, bin.sockwright)];
const sockwright = (...args) =>
  start([...COMMAND, ...args], { env: { FORCE_COLOR: '1', NO_COLOR: undefined } }).ended;
const ESCAPE = '\u001b';
const COLOUR = new RegExp(`${ESCAPE}\\[\\d+m`, 'g');

function expectPlainText(text) {
  expect(text).not.toContain(ESCAPE);
  expect(text.split('\n').filter((line) => line.length > 100)).toEqual([]);
}

describe('the frame', () => {
  test('--version prints the version, and --help every command', async () => {
    const [shown, help, one] = await Promise.all([
      sockwright('--version'),
      sockwright('--help'),
      sockwright('doctor', '-h'),
    ]);
    expect(shown).toMatchObject({ code: 0, stdout: `${version}\n` });
    expect([help.code, one.code]).toEqual([0, 0]);
    expect(one.stdout).toContain('--require NAMES');
    expectPlainText(help.stdout);
    for (const [name, command] of Object.entries(COMMANDS)) {
      expect(help.stdout).toMatch(new RegExp(`^  ${name} `, 'm'));
      expectPlainText(commandHelp(name, command).join('\n').replaceAll(COLOUR, ''));
    }
  });

  test('wrong usage exits with 2, and says what is wrong on standard error alone', async () => {
    const cases = [
      [[], 'Usage:'],
      [['docter'], "did you mean 'doctor'"],
      [[`${ESCAPE}[2J`], 'Unknown command'],
      [['reload'], process.platform === 'win32' ? '--control PATH' : 'kill -HUP'],
      [['matrix', 'mark,reuseport'], "did you mean 'reusePort'"],
      [['matrix', '--jsn'], "did you mean '--json'"],
      [['doctor', '--json', '--require', 'noDelay,reuseport'], "did you mean 'reusePort'"],
    ];
    for (const [index, result] of (await Promise.all(cases.map(([args]) => sockwright(...args)))).entries()) {
      expect(result).toMatchObject({ code: 2, stdout: '', stderr: expect.stringContaining(cases[index][1]) });
      expect(result.stderr).not.toContain(ESCAPE);
    }
  });

  test.for([
    [['--require'], 'needs a value'],
    [['--require', '--json'], 'needs a value'],
    [['--json=no'], 'takes no value'],
    [['--constructor'], 'Unknown flag'],
    [['extra'], 'Unexpected argument'],
  ])('%j is refused', ([args, words]) => {
    expect(() => parseInvocation(COMMANDS.doctor, args)).toThrow(words);
  });

  test.for([
    ['-w', "did you mean '--workers' or '--wait-ready'?"],
    ['-c', "did you mean '--config' or '--cwd' or '--control'?"],
    ['--worker', "did you mean '--workers'?"],
    ['--enable-source-maps', 'NODE_OPTIONS'],
    ['--max-old-space-size=100', 'NODE_OPTIONS'],
  ])('run %s gets a hint', ([flag, words]) => {
    expect(() => parseInvocation(COMMANDS.run, [flag, 'app.js'])).toThrow(words);
  });

  test("a wrapped program's arguments are passed on as typed", () => {
    const command = { operands: 'FILE', wrapsProgram: true, flags: { workers: { value: 'N' } } };
    const rest = ['app.js', '--workers', '9', '-xh', '--', '--help'];
    const invocation = parseInvocation(command, ['--workers=2', ...rest]);
    expect([invocation.value('workers'), invocation.has('help'), invocation.operands]).toEqual([
      '2',
      false,
      rest,
    ]);
  });

  test('a terminal gets colour, unless NO_COLOR is set', async (t) => {
    needs(t, 'posix', 'python3');
    const onTerminal = async (env) => {
      const program = ['python3', '-c', 'import pty, sys; pty.spawn(sys.argv[1:])', ...COMMAND, 'matrix'];
      const clean = { TERM: 'xterm-256color', CI: undefined, NO_COLOR: undefined, FORCE_COLOR: undefined };
      return (await start(program, { env: { ...clean, ...env } }).ended).stdout;
    };
    const [coloured, plain] = await Promise.all([onTerminal({}), onTerminal({ NO_COLOR: '1' })]);
    expect(coloured).toContain(`${ESCAPE}[32myes`);
    expect(coloured.replaceAll(COLOUR, '')).toBe(plain);
  });

  test('a reader that has left is no failure', async (t) => {
    needs(t, 'posix');
    const { child, ended } = start([...COMMAND, 'matrix']);
    child.stdout.destroy();
    expect(await ended).toMatchObject({ code: 0, stderr: '' });
  });
});

describe('doctor', () => {
  test('lists every option and feature, as a table and as JSON', async () => {
    const [table, json] = await Promise.all([sockwright('doctor'), sockwright('doctor', '--json')]);
    const report = capabilities();
    expect([table.code, json.code, JSON.parse(json.stdout)]).toEqual([0, 0, report]);
    expectPlainText(table.stdout);
    for (const [name, { supported }] of Object.entries({ ...report.options, ...report.features }))
      expect(table.stdout).toMatch(new RegExp(`^${name} +${supported ? '(yes|blocked)' : 'no +\\S'}`, 'm'));
  });

  test('--require exits with 1 and names what is missing', async () => {
    const [met, unmet] = await Promise.all([
      sockwright('doctor', '--require', 'noDelay,ttl'),
      sockwright('doctor', '--json', '--require', LACKED_OPTION, '--require=noDelay'),
    ]);
    expect(met).toMatchObject({ code: 0, stderr: '' });
    expect(unmet).toMatchObject({
      code: 1,
      stderr: expect.stringMatching(`^sockwright: ${LACKED_OPTION} is required.*\n$`),
    });
    expect(JSON.parse(unmet.stdout).options[LACKED_OPTION].supported).toBe(false);
  });

  test('--require also fails for what a sysctl blocks', async (t) => {
    needs(t, 'netns');
    const { code, stderr } = await start([...UNSHARE, ...COMMAND, 'doctor', '--require', 'fastOpen']).ended;
    expect({ code, stderr }).toEqual({ code: 1, stderr: expect.stringContaining('net.ipv4.tcp_fastopen') });
  });
});

test('matrix shows only the options named', async () => {
  const { stdout } = await sockwright('matrix', 'reusePort,mark');
  expect(stdout.match(/^\w+/gm)).toEqual(['option', 'reusePort', 'mark']);
});

test('matrix gives every option and feature on every system, the same from anywhere', async () => {
  const [table, json] = await Promise.all([sockwright('matrix'), sockwright('matrix', '--json')]);
  const matrix = JSON.parse(json.stdout);
  expect(Object.keys(matrix)).toEqual([...OPTION_NAMES.toSorted(), ...FEATURE_NAMES]);
  expect(matrix).toMatchObject({
    reusePort: { linux: true, darwin: true, freebsd: true, win32: false },
    exclusiveAddressUse: { linux: false, darwin: false, freebsd: false, win32: true },
    cork: { linux: true, darwin: false, freebsd: true, win32: false },
    tos: { win32: false },
    balancing: { linux: true, darwin: false, freebsd: true, win32: false },
  });
  expectPlainText(table.stdout);
  const [tables, refused] = table.stdout.split(/^refused .*\n/m);
  expect(refused).toMatch(/^lingerMs +Windows +A time above 0 is ENOTSUP/m);
  const rows = tables
    .trim()
    .split('\n')
    .map((line) => line.split(/ +/));
  const section = (title, names) => [
    [title, 'linux', 'darwin', 'freebsd', 'win32'],
    ...names.map((name) => [name, ...Object.values(matrix[name]).map((has) => (has ? 'yes' : 'no'))]),
  ];
  expect(rows).toEqual([
    ...section('option', OPTION_NAMES.toSorted()),
    [''],
    ...section('feature', FEATURE_NAMES),
  ]);
});
