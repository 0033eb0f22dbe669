// What `register` must not change about children, threads and `node:cluster`, beyond the differential test.
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { expect, test } from 'vitest';
import { pointNodeOptionsAt } from '../../src/prepare/register-flags.js';
import { needs } from '../support/needs.js';
import { PROJECT, runProgram, temporaryFolder } from '../support/programs.js';

const REQUIRE = ['--require', 'sockwright/register'];
const CONFIG = { defaults: { ttl: 9 }, connect: { defaults: { ttl: 9 } } };

function registered(config, nodeArgs, env) {
  const path = join(temporaryFolder(), 'sockets.json');
  writeFileSync(path, JSON.stringify(config));
  return { nodeArgs, cwd: PROJECT, env: { SOCKWRIGHT_CONFIG: path, ...env } };
}

test.for([
  [['--import=sockwright/register'], ''],
  [['-r', 'sockwright/register'], ''],
  [[], '--import "sockwright/register"'],
  [[], '--no-warnings --require=sockwright/register'],
])(
  'with the flags %j, children and threads in another folder get the options',
  async ([flags, NODE_OPTIONS]) => {
    const result = await runProgram(
      `import { fork } from 'node:child_process';
     import { isMainThread, parentPort, Worker } from 'node:worker_threads';
     if (!isMainThread || process.send) {
       const ttl = sw.getOption(net.createServer().listen(0).unref(), 'ttl');
       if (isMainThread) process.send(ttl, () => process.disconnect());
       else parentPort.postMessage(ttl);
     } else {
       process.chdir(${JSON.stringify(temporaryFolder())});
       const started = [fork(process.argv[1]), new Worker(process.argv[1])];
       report(await Promise.all(started.map(async (each) => (await once(each, 'message'))[0])));
     }`,
      registered(CONFIG, flags, { NODE_OPTIONS }),
    );
    expect(result).toEqual([9, 9]);
  },
);

test('NODE_OPTIONS keeps its other words, and a path with a space stays one word', (t) => {
  needs(t, 'posix');
  const text =
    '--title "a \\" b"  -r sockwright/register --import=sockwright/register --title sockwright/register';
  expect(pointNodeOptionsAt('/a b/r.cjs', text)).toBe(
    `--title "a \\" b"  -r "/a b/r.cjs" --import=${pathToFileURL('/a b/r.cjs')} --title sockwright/register`,
  );
});

test.for([
  ['terminate()', 'await thread.terminate()', false],
  ["terminate() on the thread's parent", 'await thread.terminate()', true],
  ['process.exit()', 'process.exit()', false],
])('%s does not abort a thread that is loading koffi', async ([, end, isNested]) => {
  // The thread stays inside koffi's set-up for a while, so that the end is sure to come at a bad moment.
  const thread = `
    const { parentPort } = require('node:worker_threads');
    const { dlopen } = process;
    process.dlopen = (module, ...rest) => {
      dlopen(module, ...rest);
      const library = module.exports.load(process.platform === 'win32' ? 'ws2_32.dll' : null);
      parentPort.postMessage('loading');
      for (const end = Date.now() + 300; Date.now() < end; ) library.func('int listen(int, int)');
    };
    require('node:net').createServer().listen(0);`;
  const parent = `
    const { parentPort, Worker } = require('node:worker_threads');
    new Worker(${JSON.stringify(thread)}, { eval: true }).on('message', () => parentPort.postMessage('loading'));`;
  const result = await runProgram(
    `import { Worker } from 'node:worker_threads';
     for (let round = 0; round < 2; round++) {
       const thread = new Worker(${JSON.stringify(isNested ? parent : thread)}, { eval: true });
       report((await once(thread, 'message'))[0]);
       ${end};
     }`,
    registered(CONFIG, REQUIRE),
  );
  expect(result).toBe('loading');
});

test("an option that the cluster's primary is refused is named in the worker's error", async (t) => {
  needs(t, 'linux');
  const error = await runProgram(
    `import cluster from 'node:cluster';
     if (cluster.isWorker) process.send(await failure(() => once(net.createServer().listen(0), 'listening')));
     else {
       report((await once(cluster.fork(), 'message'))[0]);
       cluster.disconnect();
     }`,
    registered({ defaults: { bindToDevice: 'nope0' } }, REQUIRE),
  );
  expect(error).toMatchObject({ code: 'ENODEV', option: 'bindToDevice' });
});

test('default options that only the workers have reach their listeners, which share port 0 and disconnect', async (t) => {
  needs(t, 'linux', 'balancing', 'deferAcceptMs');
  const [first, second] = await runProgram(
    `import cluster from 'node:cluster';
     if (cluster.isWorker) {
       sw.setDefaultOptions({ defaults: { deferAcceptMs: 1000 } });
       const server = net.createServer().listen(0, '127.0.0.1');
       const datagrams = sw.prepare(dgram.createSocket('udp4'), { reuseAddress: true }).bind(0, '127.0.0.1');
       await Promise.all([once(server, 'listening'), once(datagrams, 'listening')]);
       await once(net.createServer().listen(0, '127.0.0.1'), 'listening');
       process.send([server.address().port, sw.getOption(server, 'deferAcceptMs')]);
     } else {
       report(await Promise.all([1, 2].map(async () => (await once(cluster.fork(), 'message'))[0])));
       cluster.disconnect();
     }`,
  );
  expect([first[1], second]).toEqual([1000, first]);
});
