// A program that is bundled or traced, and then run in a folder from which this project cannot be reached.
import { cpSync, readFileSync, writeFileSync } from 'node:fs';
import { join, relative } from 'node:path';
import { nodeFileTrace } from '@vercel/nft';
import { build } from 'esbuild';
import { beforeEach, describe, expect, test } from 'vitest';
import { needs } from './support/needs.js';
import { PROJECT, start, temporaryFolder } from './support/programs.js';

/** It sets an option, waits on a descriptor, looks a name up, and so loads each thing that is loaded late. */
const JOB = `
  async function job({ getOption, tcp }) {
    const listener = (await tcp().ttl(9).bind('127.0.0.1:0').create()).listen();
    const accepting = listener.accept();
    const client = await tcp({ family: 'ipv4' }).connect('localhost:' + listener.localAddress().port);
    const accepted = await accepting;
    console.log(getOption(accepted, 'ttl'));
    for (const socket of [listener, accepted]) socket.close();
    client.destroy();
  }`;
const PROGRAMS = {
  'imported.mjs': `import * as sockwright from 'sockwright'; ${JOB} job(sockwright);`,
  'required.cjs': `${JOB} job(require('sockwright'));`,
};
const KOFFI = 'node_modules/koffi';
const BINARIES = 'node_modules/@koromix';

beforeEach((t) => needs(t, 'toolchain'));

function copy(from, to, ...paths) {
  for (const path of paths) cpSync(join(from, path), join(to, path), { recursive: true, dereference: true });
}

/** A project in which the package is installed, with `source` as the file `name`. */
function projectWith(name, source) {
  const project = temporaryFolder();
  copy(PROJECT, join(project, 'node_modules', 'sockwright'), 'package.json', 'dist');
  copy(PROJECT, project, KOFFI, BINARIES);
  writeFileSync(join(project, name), source);
  return project;
}

/** Returns the path of the bundle, which is in a folder that has only the `installed` paths besides. */
async function bundle(name, source, format, installed = [KOFFI, BINARIES], settings = {}) {
  const [project, deployed] = [projectWith(name, source), temporaryFolder()];
  const outfile = join(deployed, format === 'esm' ? 'out.mjs' : 'out.cjs');
  const options = { bundle: true, platform: 'node', external: ['koffi'], logLevel: 'silent' };
  const { warnings } = await build({
    ...options,
    ...settings,
    absWorkingDir: project,
    entryPoints: [name],
    outfile,
    format,
  });
  expect(warnings).toEqual([]);
  const output = readFileSync(outfile, 'utf8');
  expect([PROJECT, project].filter((path) => output.includes(path))).toEqual([]);
  copy(PROJECT, deployed, ...installed);
  return outfile;
}

const run = (path) =>
  start([process.execPath, path], { cwd: temporaryFolder(), env: { NODE_PATH: '' } }).ended;

describe.for(['cjs', 'esm'])('an esbuild bundle in the %s format', (format) => {
  beforeEach((t) => {
    if (format === 'esm' && !process.getBuiltinModule) t.skip('needs Node 20.16 or later');
  });

  test.for(Object.keys(PROGRAMS))('runs %s', async (name) => {
    const path = await bundle(name, PROGRAMS[name], format);
    expect(await run(path)).toMatchObject({ code: 0, stdout: '9\n', stderr: '' });
  });

  test('of sockwright/options alone leaves the rest out, and sets an option', async () => {
    const source = `import { getOption, setOption } from 'sockwright/options';
      import { createServer } from 'node:net';
      const server = createServer().listen(0).unref();
      setOption(server, 'ttl', 9);
      console.log(getOption(server, 'ttl'));`;
    const path = await bundle('options.mjs', source, format);
    expect(readFileSync(path, 'utf8')).not.toMatch(/function (openSocket|joinGroup)\b/);
    expect(await run(path)).toMatchObject({ code: 0, stdout: '9\n', stderr: '' });
  });

  test('runs without the module condition too', async () => {
    const path = await bundle('imported.mjs', PROGRAMS['imported.mjs'], format, undefined, {
      conditions: [],
    });
    expect(readFileSync(path, 'utf8')).toContain('dist/chunk-kernel.cjs');
    expect(await run(path)).toMatchObject({ code: 0, stdout: '9\n', stderr: '' });
  });

  test('has one copy of the library, and needs no koffi until a socket is opened', async () => {
    const source = `import { SocketError } from 'sockwright';
      console.log(typeof SocketError, SocketError === require('sockwright/options').SocketError);`;
    const path = await bundle('both.js', source, format, []);
    expect(await run(path)).toMatchObject({ code: 0, stdout: 'function true\n' });
  });

  test.for([
    ['koffi', [], 'Install koffi where the program runs'],
    ["koffi's binary", [KOFFI], 'under node_modules/@koromix'],
  ])('says what to do if %s is missing', async ([, installed, cure]) => {
    const path = await bundle('imported.mjs', PROGRAMS['imported.mjs'], format, installed);
    expect(await run(path)).toMatchObject({ code: 1, stderr: expect.stringContaining(cure) });
  });
});

test.for(Object.keys(PROGRAMS))("the traced files of %s run elsewhere, with koffi's binary", async (name) => {
  const [project, deployed] = [projectWith(name, PROGRAMS[name]), temporaryFolder()];
  const { fileList } = await nodeFileTrace([join(project, name)], { base: project });
  expect([...fileList]).toContain(relative(project, join(project, KOFFI, 'index.cjs')));
  copy(project, deployed, ...fileList, BINARIES);
  expect(await run(join(deployed, name))).toMatchObject({ code: 0, stdout: '9\n', stderr: '' });
});
