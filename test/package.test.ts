// The package as users get it: packed or cloned, installed into an empty project, and run.
import { cpSync, existsSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { beforeEach, expect, test } from 'vitest';
import { needs } from './support/needs.js';
import { PROJECT, start, temporaryFolder } from './support/programs.js';

const SLOW = { timeout: 400_000 };
const INSTALL = ['npm', 'install', '--prefer-offline', '--no-audit', '--no-fund'];
const MAIN_JOB = `
  const http = require('node:http');
  async function mainJob({ tcp }) {
    const listen = (port) => tcp().reuseAddress().reusePort().bind('127.0.0.1:' + port).backlog(42).listen(http.createServer((request, response) => response.end('ok')));
    const first = await listen(0);
    const second = await listen(first.address().port);
    const answer = await (await fetch('http://127.0.0.1:' + second.address().port)).text();
    first.close();
    second.close();
    return answer;
  }`;
const REQUIRE =
  "import { createRequire } from 'node:module'; const require = createRequire(import.meta.url);";
const PROGRAMS = {
  'required.cjs': `${MAIN_JOB}; mainJob(require('sockwright')).then(console.log);`,
  'imported.mjs': `import { tcp } from 'sockwright'; ${REQUIRE} ${MAIN_JOB}; console.log(await mainJob({ tcp }));`,
  'threaded.mjs': "import { Worker } from 'node:worker_threads'; new Worker('./imported.mjs');",
  'both.mjs': `import * as imported from 'sockwright'; ${REQUIRE}
    const required = require('sockwright');
    const socket = await imported.tcp().ttl(9).create();
    const error = await required.tcp().congestion('nonesuch').create().catch((error) => error);
    if (required.getOption(socket, 'ttl') === 9 && socket instanceof required.OwnedSocket && error instanceof imported.SocketError) console.log('ok');`,
};

// What npm sets for its scripts would point the inner npm at this project.
const env = Object.fromEntries(
  Object.keys(process.env)
    .filter((name) => /^npm_(package|lifecycle|config_(local_)?prefix)/.test(name))
    .map((name) => [name, undefined]),
);

async function run(cwd, ...command) {
  const { code, stdout, stderr } = await start(command, { cwd, env }).ended;
  expect(code, `${command.join(' ')}\n${stdout}${stderr}`).toBe(0);
  return stdout.trim();
}

/** The project's files as they are now, committed or not, and nothing that is built or installed. */
async function freshCopy() {
  const copy = temporaryFolder();
  for (const file of (
    await run(PROJECT, 'git', 'ls-files', '--cached', '--others', '--exclude-standard')
  ).split('\n')) {
    if (existsSync(join(PROJECT, file))) cpSync(join(PROJECT, file), join(copy, file));
  }
  return copy;
}

async function installAndRun(...installArguments) {
  const project = temporaryFolder();
  writeFileSync(join(project, 'package.json'), '{ "private": true }');
  await run(project, ...INSTALL, ...installArguments);
  for (const [name, source] of Object.entries(PROGRAMS)) writeFileSync(join(project, name), source);
  for (const name of Object.keys(PROGRAMS))
    expect(await run(project, process.execPath, name), name).toBe('ok');
  const { version } = JSON.parse(readFileSync(join(PROJECT, 'package.json'), 'utf8'));
  expect(await run(project, join(project, 'node_modules', '.bin', 'sockwright'), '--version')).toBe(version);
  // The docs give this path, because pnpm puts a shell script in .bin.
  expect(await run(project, process.execPath, 'node_modules/sockwright/dist/cli.cjs', '--version')).toBe(
    version,
  );
}

beforeEach((t) => needs(t, 'posix', 'toolchain', 'git', 'npm', 'checkout'));

test('npm start sets a fresh clone up, and the tarball packed from it installs and runs', SLOW, async () => {
  const clone = await freshCopy();
  const output = await run(clone, 'npm', 'start');
  expect(output).toMatch(/replaced under traffic, and \d+ of [1-9]\d+ requests were lost/);
  const counts = [...output.matchAll(/^ +pid \d+ +█* +(\d+)$/gm)].map(([, count]) => Number(count));
  expect([counts.length, counts.reduce((sum, count) => sum + count)]).toEqual([4, 400]);

  const tarball = join(clone, (await run(clone, 'npm', 'pack', '--silent')).split('\n').at(-1));
  await run(clone, join(clone, 'node_modules', '.bin', 'publint'), '--strict', tarball);
  await run(clone, join(clone, 'node_modules', '.bin', 'attw'), tarball);
  await installAndRun(tarball);
  await installAndRun('--ignore-scripts', tarball);
});

test('a git URL installs and runs', SLOW, async () => {
  const repository = await freshCopy();
  await run(repository, 'git', 'init', '--quiet');
  await run(repository, 'git', 'add', '.');
  await run(
    repository,
    'git',
    '-c',
    'user.name=test',
    '-c',
    'user.email=test@example.invalid',
    '-c',
    'commit.gpgsign=false',
    'commit',
    '--quiet',
    '--message',
    'Snapshot',
  );
  await installAndRun(`git+${pathToFileURL(repository).href}`);
});
