// The package's entries, and the chunks that each kind of process loads.
import { cpSync, mkdirSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { failuresOf, flip, served, service } from './deploying/support.js';
import { get, load, program, shortFolder, site } from './supervisor/harness.js';
import { needs } from './support/needs.js';
import { PROJECT, runProgram, saveProgram, start } from './support/programs.js';

const OPTION_EXPORTS =
  `SocketError constants defineOption descriptorOf getOption getOptions getRawOption joinGroup
  leaveGroup optional setOption setOptions setRawOption supports`.split(/\s+/);

/** An expression for the files of the package that a CommonJS program has loaded. */
const LOADED = `Object.keys(require.cache).flatMap((path) => /dist.(?:chunk-)?(\\w+)\\.cjs$/.exec(path)?.[1] ?? []).sort()`;

async function outputOf(source, nodeArgs = [], env = {}) {
  const { stdout, stderr } = await start([process.execPath, ...nodeArgs, saveProgram(source, 'main.cjs')], {
    cwd: PROJECT,
    env,
  }).ended;
  expect(stderr).toBe('');
  return JSON.parse(stdout);
}

test('both entries give the same objects, whether they are imported or required', async () => {
  const result = await runProgram(`
    import * as options from 'sockwright/options';
    const require = createPreambleRequire(import.meta.url);
    const others = [sw, require('sockwright'), require('sockwright/options')];
    report(Object.keys(options).map((name) => [name, others.every((other) => other[name] === options[name])]));`);
  expect(result).toEqual(OPTION_EXPORTS.map((name) => [name, true]));
});

test('setting an option loads one chunk, and neither dgram nor the calls that it does not use', async (t) => {
  needs(t, 'linux');
  const { loaded, hasDgram, declared } = await outputOf(`
    const koffi = require('koffi');
    const [{ load }, declared] = [koffi, []];
    koffi.load = (name) => {
      const library = load(name);
      return { func: (prototype) => (declared.push(prototype), library.func(prototype)) };
    };
    require('sockwright/options').setOption(process.stdout, 'sendBufferSize', 8192);
    const hasDgram = process.moduleLoadList.includes('NativeModule dgram');
    console.log(JSON.stringify({ loaded: ${LOADED}, hasDgram, declared: declared.join() }));`);
  expect({ loaded, hasDgram }).toEqual({ loaded: ['kernel', 'options'], hasDgram: false });
  expect(declared).toContain('setsockopt');
  expect(declared).not.toMatch(/epoll|splice|mmsg|waitid|cleanup_hook/);
});

test('register loads neither the rest of the library nor the command', async () => {
  const env = { SOCKWRIGHT_CONFIG: saveProgram('{}', 'sockets.json') };
  const loaded = await outputOf(`console.log(JSON.stringify(${LOADED}))`, ['-r', 'sockwright/register'], env);
  expect(loaded).toEqual(['config', 'kernel', 'register', 'sockets']);
});

test("a program loads the supervisor's primary only when it supervises, and a worker never does", async (t) => {
  const { write, port } = await site(t);
  const script = write(
    'worker.cjs',
    `require('node:http').createServer((_, response) => response.end(JSON.stringify(${LOADED}))).listen(${port}, '127.0.0.1');`,
  );
  const found = await outputOf(`
    const { supervise } = require('sockwright');
    const before = ${LOADED};
    supervise({ script: ${JSON.stringify(script)}, workers: 1 }).then(async (supervisor) => {
      const worker = await (await fetch('http://127.0.0.1:${port}')).json();
      console.log(JSON.stringify({ before, after: ${LOADED}, worker }));
      process.exit();
    });`);
  expect(found).toEqual({
    before: ['index', 'kernel', 'library', 'sockets'],
    after: ['config', 'index', 'kernel', 'library', 'primary', 'protocol', 'sockets'],
    worker: ['kernel', 'preload', 'protocol', 'sockets'],
  });
});

test("a worker drains after its release has been deleted, and the next one gets its own release's register", async (t) => {
  const place = await site(t);
  // Outside the project, so that no other copy of the package can be found.
  const folder = shortFolder(t);
  const folderOf = (release) => join(folder, 'releases', `${release}`);
  for (const release of [1, 2]) {
    const modules = join(folderOf(release), 'node_modules');
    mkdirSync(modules, { recursive: true });
    for (const name of ['package.json', 'dist'])
      cpSync(join(PROJECT, name), join(modules, 'sockwright', name), { recursive: true });
    // koffi is a copy too, since it is loaded late and must go with its release.
    cpSync(join(PROJECT, 'node_modules', 'koffi'), join(modules, 'koffi'), {
      recursive: true,
      filter: (path) => !/koffi.(vendor|doc|lib)/.test(path),
    });
    symlinkSync(join(PROJECT, 'node_modules', '@koromix'), join(modules, '@koromix'));
    writeFileSync(join(folderOf(release), 'app.mjs'), program({ release }));
  }
  const current = flip({ folder }, 1);
  const config = place.write('sockets.json', '{ "ports": { "1": { "ttl": 9 } } }');
  const running = await service(t, { script: 'app.mjs', env: place.env }, ['--workers=1'], {
    cli: join(current, 'node_modules/sockwright/dist/cli.cjs'),
    cwd: current,
    env: { PWD: current, NODE_OPTIONS: '--require sockwright/register', SOCKWRIGHT_CONFIG: config },
  });
  const { pid } = await get(place.port);
  const traffic = load(t, place.port);
  await served(traffic);
  flip({ folder }, 2);
  rmSync(folderOf(1), { recursive: true });
  const { code, output } = await running.ask('reload');
  expect(code, output).toBe(0);
  expect(await running.entry({ state: 'exited', pid })).toMatchObject({ reason: 'reload' });
  await served(traffic, ({ release }) => release === 2);
  expect(await failuresOf(traffic)).toEqual([]);
});
