// The objects through which a worker's program serves: OwnedSockets, builders' servers, and what it passes on.
import dgram from 'node:dgram';
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import net from 'node:net';
import { text } from 'node:stream/consumers';
import { test } from 'vitest';
import { FOR_ANOTHER_SYSTEM, needs } from '../support/needs.js';
import { CLI, runProgram } from '../support/programs.js';
import { eventually, until } from '../support/waiting.js';
import { command, connected, get, getMany, HOST, program, run, site, supervised } from './harness.js';

const SW = "const sw = await import('sockwright');";
const LISTEN_OWNED = `${SW} const listener = await sw.tcp().bind('${HOST}:' + port).listenOwned();`;

test.concurrent.for([
  ["the supervisor's socket", LISTEN_OWNED],
  ['a socket of its own', `${SW} const listener = await sw.tcp().bind('${HOST}:0').listenOwned();`],
])('a stop serves the queue of an OwnedSocket on %s, whose loop is busy', async ([, listen], t) => {
  const source = program({
    listen: `${listen}
      note(listener.localAddress().port);
      await once(process, 'sockwright:drain');
      for await (const client of listener.connections()) server.emit('connection', client.toStream());`,
  });
  const { supervisor, pids, exitOf, notes } = await supervised(t, source, { workers: 1 });
  const [pid, port] = [pids()[0], Number(readFileSync(notes, 'utf8'))];
  const senders = await Promise.all(Array.from({ length: 5 }, () => connected(port)));
  const answers = Promise.all(senders.map((send) => send()));
  await supervisor.stop();
  t.expect(await answers).toMatchObject(Array(5).fill({ pid, status: 200 }));
  t.expect(await exitOf(pid)).toMatchObject({ forced: 0 });
});

test.concurrent.for([
  [
    'a server',
    `(await import('node:net')).createServer({ pauseOnConnect: true }, pass).listen(port, '${HOST}');`,
  ],
  [
    'an OwnedSocket',
    `${LISTEN_OWNED} for await (const client of listener.connections()) pass(client.toStream());`,
  ],
])(
  'the connections that %s has sent to a child are neither counted nor waited for',
  async ([, listen], t) => {
    const before = `
    const child = (await import('node:child_process')).fork(import.meta.url.slice(7).replace('app.mjs', 'child.cjs'));
    const pass = (socket) => child.send('socket', socket);`;
    const place = await site(t, program({ before, listen }));
    place.write(
      'child.cjs',
      "process.on('message', (_, socket) => socket.end('hi')).on('disconnect', process.exit);",
    );
    const { supervisor, pids, exitOf } = await supervised(t, place, { workers: 1 });
    const [pid] = pids();
    const answers = await Promise.all(Array.from({ length: 20 }, () => text(net.connect(place.port, HOST))));
    t.expect(answers).toEqual(Array(20).fill('hi'));
    await eventually(() => t.expect(supervisor.status().workers).toMatchObject([{ connections: 0 }]));
    await supervisor.stop();
    t.expect(await exitOf(pid)).toMatchObject({ forced: 0 });
  },
);

test.concurrent("a builder's port 0 inside a request holds up no reload, and gets no warning", async (t) => {
  const before = `${SW}
    routes.temporary = async () => {
      const any = sw.tcp().bind('${HOST}:0');
      const prepared = sw.prepare(http.createServer(), { deferAcceptMs: sw.supports('deferAcceptMs') ? 1000 : undefined });
      globalThis.kept = [await any.listen(), await any.listenOwned(), (await any.create()).listen()];
      await once(prepared.listen(0, '${HOST}'), 'listening');
    };
    process.on('warning', ({ code }) => note(code));`;
  const { supervisor, port, notes } = await supervised(t, program({ before }), { workers: 1 });
  await get(port, '/temporary');
  await until(() => supervisor.status().workers[0].listeners.length === 5);
  await supervisor.reload();
  t.expect(readFileSync(notes, 'utf8')).toBe('');
});

test.concurrent.for([
  ['a server', 'const temporary = await any.listen(http.createServer(app));', 'temporary.address()'],
  [
    'an OwnedSocket',
    `const temporary = await any.listenOwned();
     (async () => { for await (const client of temporary.connections()) server.emit('connection', client.toStream()); })();`,
    'temporary.localAddress()',
  ],
])(
  'a leaving worker keeps the temporary port of %s until the program closes it',
  async ([, open, address], t) => {
    const before = `${SW}
    routes.temporary = async () => {
      const any = sw.tcp().bind('${HOST}:0');
      ${open}
      routes.finish = () => void temporary.close();
      return ${address}.port;
    };
    process.on('sockwright:drain', () => note('draining'));`;
    const options = { workers: 1, drainTimeoutMs: 600_000 };
    const { supervisor, port, notes, exitOf } = await supervised(t, program({ before }), options);
    const { pid, value: temporary } = await get(port, '/temporary');
    await supervisor.reload();
    await until(() => readFileSync(notes, 'utf8'));
    t.expect(await get(temporary, '/finish')).toMatchObject({ pid });
    t.expect(await exitOf(pid)).toMatchObject({ forced: 0 });
  },
);

test.concurrent("a leaving worker does not wait for a temporary port that is unref'd", async (t) => {
  const before = `routes.temporary = () => void http.createServer().listen(0, '${HOST}').unref();`;
  const options = { workers: 1, drainTimeoutMs: 600_000 };
  const { supervisor, port, exitOf } = await supervised(t, program({ before }), options);
  const { pid } = await get(port, '/temporary');
  await supervisor.reload();
  t.expect(await exitOf(pid)).toMatchObject({ forced: 0 });
});

test.concurrent('a server that cannot be moved to a thread goes on serving', async (t) => {
  const isTransferable = Object.getOwnPropertySymbols(net.Server.prototype).some(({ description }) =>
    description.includes('transfer'),
  );
  if (!isTransferable) t.skip(`${FOR_ANOTHER_SYSTEM} a Node that can transfer a server`);
  const before = `routes.transfer = () => {
    try { new MessageChannel().port1.postMessage(server, [server]); } catch ({ code }) { return code; }
  };`;
  const { port } = await supervised(t, program({ before }), { workers: 1 });
  t.expect((await get(port, '/transfer')).value).toBe('ERR_WORKER_HANDLE_NOT_TRANSFERABLE');
  t.expect(await getMany(port, 4)).toMatchObject(Array(4).fill({ status: 200 }));
});

test.concurrent("dgram's bindSync counts as listening", async (t) => {
  if (!dgram.Socket.prototype.bindSync) t.skip(`${FOR_ANOTHER_SYSTEM} a Node that has bindSync`);
  const listen = `
    const socket = (await import('node:dgram')).createSocket('udp4');
    socket.on('message', (bytes, from) => socket.send(bytes, from.port)).bindSync({ port, address: '${HOST}' });`;
  const { port } = await supervised(t, program({ listen }), { workers: 1 });
  const client = dgram.createSocket('udp4');
  t.onTestFinished(() => client.close());
  client.send('hi', port, HOST);
  t.expect(String((await once(client, 'message'))[0])).toBe('hi');
});

test.concurrent('a program with an earlier copy of the package fails its reload, and says why', async (t) => {
  const place = await site(t);
  const running = await run(t, place, ['--workers', '1']);
  const { pid } = await get(place.port);
  // This is how such a copy asks whether the supervisor holds an address.
  place.write(
    'app.mjs',
    program({ before: "globalThis[Symbol.for('sockwright.workerLink.2')]?.holds('tcp');" }),
  );
  running.child.kill('SIGHUP');
  await running.logs(/Error: The program's copy.*restart the supervisor/);
  await running.logs('reload failed');
  t.expect((await get(place.port)).pid).toBe(pid);
});

test('this copy does not bind for itself under the preload of another', async ({ expect }) => {
  const error = await runProgram(`
    globalThis[Symbol.for('sockwright.workerLink.2')] = {};
    report(await failure(() => sw.tcp().bind('${HOST}:0').listenOwned()));`);
  expect(error).toMatchObject({
    code: 'ERR_SUPERVISOR_VERSION',
    message: expect.stringContaining('restart'),
  });
});

test.concurrent(
  'a worker refuses to start on a Node whose servers cannot take from lent sockets',
  async (t) => {
    const { script, env } = await site(t);
    const running = command(t, [process.execPath, CLI, 'run', '--workers', '1', script], {
      env: { ...env, SOCKWRIGHT_FAIL_PROBES: 'lentSockets' },
    });
    t.expect((await running.ended).code).toBe(1);
    t.expect(running.output).toContain('cannot supervise a program on Node');
  },
);

test.concurrent('a listener in a namespace binds for itself, with the usual warning', async (t) => {
  needs(t, 'namespaces', 'root');
  const listen = `${SW}
    process.on('warning', ({ code }) => note(code));
    await sw.tcp().namespace('/proc/self/ns/net').bind('${HOST}:' + port).listen(server);`;
  const { port, notes } = await supervised(t, program({ listen }), { workers: 1 });
  t.expect([(await get(port)).status, readFileSync(notes, 'utf8')]).toEqual([
    200,
    'SOCKWRIGHT_OWN_LISTENER\n',
  ]);
});
