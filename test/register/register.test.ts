// `sockwright/register` in programs of their own: how it is loaded, and what else is loaded beside it.
import { cpSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { emulatorLacks, needs } from '../support/needs.js';
import { PROJECT, runProgram, saveProgram, start, temporaryFolder } from '../support/programs.js';

const IMPORT = ['--import', 'sockwright/register'];
const CONFIG = { defaults: { ttl: 8 }, connect: { defaults: { ttl: 9 } } };

function save(config) {
  const path = join(temporaryFolder(), 'sockets.json');
  writeFileSync(path, typeof config === 'string' ? config : JSON.stringify(config));
  return path;
}

const registered = (config, nodeArgs = IMPORT) => ({
  nodeArgs,
  cwd: PROJECT,
  env: { SOCKWRIGHT_CONFIG: save(config) },
});

/** Defines `ttls()`, which resolves to what a new listener and a new connection have. */
const TTLS = `
  async function ttls() {
    const server = net.createServer((socket) => socket.destroy()).listen(0, '127.0.0.1');
    await once(server, 'listening');
    const client = net.connect(server.address().port, '127.0.0.1');
    await once(client, 'connect');
    const values = [server, client].map((each) => sw.getOption(each, 'ttl'));
    client.destroy();
    server.close();
    return values;
  }`;

test.for(['--import', '--require'])('%s reaches the program, its threads and its children', async (flag) => {
  const config = save(CONFIG);
  const result = await runProgram(
    `import { fork } from 'node:child_process';
     import { isMainThread, parentPort, Worker } from 'node:worker_threads';
     ${TTLS}
     if (!isMainThread) parentPort.postMessage(await ttls());
     else if (process.send) process.send(await ttls(), () => process.disconnect());
     else {
       const [child] = await once(fork(process.argv[1], { cwd: '..' }), 'message');
       fs.rmSync(process.env.SOCKWRIGHT_CONFIG);
       // Under Wine, koffi's binary is found by NODE_PATH.
       const env = { NODE_PATH: process.env.NODE_PATH ?? '' };
       const [thread] = await once(new Worker(process.argv[1], { env }), 'message');
       report({ main: await ttls(), child, thread });
     }`,
    { nodeArgs: [flag, 'sockwright/register'], ...inFolderOf(config) },
  );
  expect(result).toEqual({ main: [8, 9], child: [8, 9], thread: [8, 9] });
});

test('--require reaches a thread from a string, but not past an execArgv, and a child starts without the variable', async () => {
  const result = await runProgram(
    `import { fork } from 'node:child_process';
     import { Worker } from 'node:worker_threads';
     // A child that did start must not fork in turn.
     if (process.send) process.exit(0);
     const source = \`const [net, { once }, sw] = ['net', 'events', 'sockwright'].map((name) => require(name));
       ${TTLS}
       ttls().then((values) => require('worker_threads').parentPort.postMessage(values));\`;
     const inThread = async (options) => (await once(new Worker(source, { eval: true, ...options }), 'message'))[0];
     const env = { ...process.env, SOCKWRIGHT_CONFIG: undefined };
     const [code] = await once(fork(process.argv[1], { env, stdio: 'ignore' }), 'exit');
     report({ inherited: await inThread(), own: await inThread({ execArgv: [] }), code });`,
    registered(CONFIG, ['--require', 'sockwright/register']),
  );
  expect(result).toMatchObject({ inherited: [8, 9], code: 0 });
  expect(result.own).not.toContain(9);
});

/** Starts a program in the project, beside a copy of the config, which it names by a relative path. */
function inFolderOf(config) {
  const cwd = dirname(saveProgram(''));
  cpSync(config, join(cwd, 'sockets.json'));
  return { cwd, env: { SOCKWRIGHT_CONFIG: 'sockets.json' } };
}

test.for([
  ['no variable', () => undefined, /^sockwright: SOCKWRIGHT_CONFIG is not set.*\n$/],
  ['an empty variable', () => '', /SOCKWRIGHT_CONFIG is not set/],
  ['no file', () => 'absent.json', /^sockwright: absent\.json: cannot be read: no such file.*\n$/],
  [
    'a bad config',
    () => save('{ "connect": {\n  "defaults": { "keepalive": true } } }'),
    /^sockwright: .*sockets\.json:2:17: connect\.defaults\.keepalive: .*did you mean 'keepAlive'\?\n$/,
  ],
])('%s stops the program before its first line', async ([, path, message]) => {
  const options = { cwd: PROJECT, env: { SOCKWRIGHT_CONFIG: path() } };
  const { ended } = start([process.execPath, ...IMPORT, saveProgram("console.log('started');")], options);
  expect(await ended).toMatchObject({ code: 1, stdout: '', stderr: expect.stringMatching(message) });
});

test('uses no AsyncLocalStorage', async () => {
  const spy = saveProgram(
    `const { prototype } = require('node:async_hooks').AsyncLocalStorage;
     globalThis.calls = [];
     for (const name of ['run', 'enterWith', 'getStore']) {
       const method = prototype[name];
       prototype[name] = function (...args) { return calls.push(name), method.apply(this, args); };
     }`,
    'spy.cjs',
  );
  const source = `${TTLS}
    const result = { ttls: await ttls(), calls: [...calls] };
    await sw.withSocketOptions({}, () => {});
    report({ ...result, spyWorks: calls.includes('run') });`;
  expect(await runProgram(source, registered(CONFIG, ['--require', spy, ...IMPORT]))).toEqual({
    ttls: [8, 9],
    calls: [],
    spyWorks: true,
  });
});

describe("OpenTelemetry's instrumentation of net", () => {
  const TRACING = `
    const { BasicTracerProvider } = require('@opentelemetry/sdk-trace-base');
    const { NetInstrumentation } = require('@opentelemetry/instrumentation-net');
    globalThis.spans = [];
    const processor = { onStart: ({ name }) => spans.push(name), onEnd() {} };
    new NetInstrumentation().setTracerProvider(new BasicTracerProvider({ spanProcessors: [processor] }));
    require('net');`;

  test.for(['before', 'after'])('loaded %s, it sees each connection once and no other', async (order, t) => {
    emulatorLacks(t, 'qemu', 'the speed to load OpenTelemetry');
    const preloads = [saveProgram(TRACING, 'tracing.cjs'), 'sockwright/register'];
    const nodeArgs = (order === 'before' ? preloads : preloads.reverse()).flatMap((each) => [
      '--require',
      each,
    ]);
    const source = `${TTLS}
      const plain = await ttls();
      const scoped = await sw.withSocketOptions({ connect: { ttl: 10 } }, ttls);
      report({ plain, scoped, later: await ttls(), spans });`;
    expect(await runProgram(source, registered(CONFIG, nodeArgs))).toEqual({
      plain: [8, 9],
      scoped: [8, 10],
      later: [8, 9],
      spans: ['tcp.connect', 'tcp.connect', 'tcp.connect'],
    });
  });

  test('goes on working when default options that were set before it are disposed of', async (t) => {
    emulatorLacks(t, 'qemu', 'the speed to load OpenTelemetry');
    const [usual, ...rest] = await runProgram(`${TTLS}
      const usual = await ttls();
      const defaults = sw.setDefaultOptions(${JSON.stringify(CONFIG)});
      createPreambleRequire(import.meta.url)(${JSON.stringify(saveProgram(TRACING, 'tracing.cjs'))});
      const during = await ttls();
      defaults[Symbol.dispose]();
      report([usual, during, await ttls(), spans.length]);`);
    expect(rest).toEqual([[8, 9], usual, 2]);
  });
});

test("a program with its own copy of the package, as a bundled one has, keeps its options and gets the preload's", async () => {
  const copy = join(dirname(saveProgram('')), 'index.cjs');
  cpSync(join(PROJECT, 'dist'), dirname(copy), { recursive: true });
  const layers = { defaults: { ttl: 9, keepAlive: true } };
  const result = await runProgram(
    `const api = createPreambleRequire(import.meta.url)(${JSON.stringify(copy)});
     assert.notEqual(api.tcp, sw.tcp);
     const opened = async (socket, event) => (await once(socket, event), socket);
     const server = await opened(api.prepare(net.createServer(), { ttl: 10 }).listen(0, '127.0.0.1'), 'listening');
     const { port } = server.address();
     const sockets = [
       server,
       await opened(api.prepare(new net.Socket(), { ttl: 11 }).connect(port, '127.0.0.1'), 'connect'),
       await api.withSocketOptions({ connect: { ttl: 12 } }, () => opened(net.connect(port, '127.0.0.1'), 'connect')),
       await api.tcp().ttl(13).connect(server.address()),
     ];
     report(sockets.map((socket) => [api.getOption(socket, 'ttl'), api.getOption(socket, 'keepAlive')]));
     process.exit();`,
    registered({ ...layers, connect: layers }),
  );
  expect(result).toEqual([10, 11, 12, 13].map((ttl) => [ttl, true]));
});

test('the workers of node:cluster go on sharing a port through their primary, port 0 included', async (t) => {
  needs(t, 'posix');
  const result = await runProgram(
    `import cluster from 'node:cluster';
     if (cluster.isWorker)
       net.createServer((socket) => socket.end(JSON.stringify([cluster.worker.id, sw.getOption(socket, 'keepAlive')]))).listen(0, '127.0.0.1');
     else {
       const ports = await Promise.all([1, 2].map(async () => (await once(cluster.fork(), 'listening'))[0].port));
       const answers = new Set();
       while (answers.size < 2 && ports[0] === ports[1]) answers.add(String(await once(net.connect(ports[0], '127.0.0.1'), 'data')));
       report([...answers].sort());
       cluster.disconnect();
     }`,
    registered({ defaults: { keepAlive: true } }),
  );
  expect(result).toEqual(['[1,true]', '[2,true]']);
});
