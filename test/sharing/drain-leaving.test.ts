// The accept queue, and what a drain does where it cannot tell whether a connection is finished.
import { once } from 'node:events';
import http from 'node:http';
import http2 from 'node:http2';
import net from 'node:net';
import { setTimeout as delay } from 'node:timers/promises';
import tls from 'node:tls';
import { acceptProxy, drain, getOption, tcp } from 'sockwright';
import { describe, expect, test } from 'vitest';
import { kernel } from '../../native/system.js';
import { needs } from '../support/needs.js';
import { runProgram } from '../support/programs.js';
import { closing, listening, owned, readAll, receiveAll } from '../support/sockets.js';
import {
  addressOf,
  clientOf,
  connectionHeadersIn,
  GET,
  hears,
  hello,
  HTTP1_SERVERS,
  keys,
  RAW_SERVERS,
  serve,
} from './drain-support.js';

const [HTTP, , HTTPS] = HTTP1_SERVERS;

/** Clients that have connected and sent their bytes, without a turn of the loop in which the server could accept them. */
function queued(server, count, bytes) {
  const address = server.address();
  return Array.from({ length: count }, () => {
    const client = owned(typeof address === 'string' ? 'unix' : 'ipv4');
    kernel().connect(client.fd, address);
    return client;
  }).map(async (client) => {
    await client.sendAll(Buffer.from(bytes));
    return String(await receiveAll(client).finally(() => client.close()));
  });
}

describe('the accept queue', () => {
  test.for(HTTP1_SERVERS.filter(({ isTls }) => !isTls))('is served: $name', async (kind, t) => {
    needs(t, 'posix');
    const server = await serve(kind, hello);
    const answers = queued(server, 20, GET);
    const drained = drain(server, { timeoutMs: 20_000 });
    for (const answer of await Promise.all(answers)) expect(answer).toMatch(/Connection: close\r\n.*hello$/s);
    expect(await drained).toEqual({ forced: 0 });
  });

  test('is served with TLS', async (t) => {
    needs(t, 'posix');
    const server = await serve(HTTPS, hello);
    const client = owned();
    kernel().connect(client.fd, server.address());
    const drained = drain(server, { timeoutMs: 20_000 });
    await client.sendAll(Buffer.alloc(0));
    const socket = closing(tls.connect({ socket: client.duplicate().toStream(), rejectUnauthorized: false }));
    client.close();
    socket.write(GET);
    expect([String(await readAll(socket)), await drained]).toEqual([
      expect.stringMatching(/hello$/),
      { forced: 0 },
    ]);
  });

  test('gets the options and the PROXY header as any connection does', async (t) => {
    needs(t, 'posix', 'priority');
    const app = (request, response) =>
      response.end(`${request.socket.remoteAddress} ${getOption(request, 'priority')}`);
    const server = acceptProxy(http.createServer(app), { from: ['127.0.0.1'] });
    closing(await tcp().priority(3).bind('127.0.0.1:0').listen(server));
    const answers = queued(server, 3, `PROXY TCP4 192.0.2.1 192.0.2.2 1 2\r\n${GET}`);
    const drained = drain(server, { timeoutMs: 20_000 });
    for (const answer of await Promise.all(answers)) expect(answer).toMatch(/192\.0\.2\.1 3$/);
    expect(await drained).toEqual({ forced: 0 });
  });

  test('is counted where the process has no descriptor left for it', async (t) => {
    needs(t, 'linux', 'acceptQueue');
    const program = `
      const server = await sw.tcp().bind('127.0.0.1:0').listen(http.createServer());
      await sw.drain(await sw.tcp().bind('127.0.0.1:0').listen());
      const clients = [1, 2, 3].map(() => sw.OwnedSocket.create({ family: 'ipv4', type: 'stream' }));
      for (const client of clients) client.connect(server.address()).catch(() => {});
      for (let turns = 0; turns < 20; turns++) await null;
      const queued = sw.getOption(server, 'acceptQueue').length;
      try { for (;;) fs.openSync('/dev/null'); } catch {}
      report([queued, await sw.drain(server, { timeoutMs: 1000 })]);`;
    const prefix = ['sh', '-c', 'ulimit -n 128; exec "$@"', 'sh'];
    expect(await runProgram(program, { prefix })).toEqual([3, { forced: 3 }]);
  });
});

test.for([
  ['drain', (server) => drain(server)],
  ['drain and close', (server) => Promise.all([drain(server), server.close()])],
])('a listen that is still looking its host up is called off by %s', async ([, end]) => {
  const server = closing(http.createServer().listen(0, '127.0.0.1'));
  await end(server);
  await listening(http.createServer(), 'localhost');
  expect(server.listening).toBe(false);
});

describe.concurrent('with a limit and no idleTimeoutMs', () => {
  // Clean-up is by hand here, since these tests run side by side.
  async function open(server, bytes) {
    await once(server.listen(0, '127.0.0.1'), 'listening');
    const client = net.connect(addressOf(server)).on('error', () => {});
    const [accepted] = await once(server, 'connection');
    if (bytes) await Promise.all([client.write(bytes), once(client, 'data')]);
    return { client: client.resume(), accepted };
  }

  test.for([
    [
      'between requests, for as long as its server would',
      () => http.createServer({ keepAliveTimeout: 65_000 }, hello),
      GET,
      0,
    ],
    ['that has sent no request', () => http.createServer(hello), '', 1],
    [
      'of an unknown protocol, though the server spoke last',
      () => RAW_SERVERS[0].create((socket) => socket.pipe(socket)),
      '?',
      1,
    ],
  ])('a connection is kept %s', async ([, create, bytes, forced], { expect }) => {
    const server = create();
    const { accepted } = await open(server, bytes);
    const drained = drain(server, { timeoutMs: 6500 });
    await delay(5800);
    expect([accepted.writableEnded || accepted.destroyed, await drained]).toEqual([false, { forced }]);
  });

  test('an HTTP/2 session without a stream gets no GOAWAY in the first seconds', async ({ expect }) => {
    const server = http2.createServer(hello);
    await once(server.listen(0, '127.0.0.1'), 'listening');
    const session = http2.connect(`http://127.0.0.1:${server.address().port}`);
    await readAll(session.request());
    const drained = drain(server, { timeoutMs: 20_000 });
    await delay(2000);
    expect([String(await readAll(session.request())), await drained]).toEqual(['hello', { forced: 0 }]);
  });
});

test.for([{ idleTimeoutMs: 50 }, { timeoutMs: 50 }])(
  'a request that crosses the close is counted, and never runs (%o)',
  async (options) => {
    let requests = 0;
    const server = await serve(HTTP, (request, response) => response.end(`answer ${++requests}`));
    const client = await clientOf(server, HTTP, { allowHalfOpen: true });
    client.write(GET);
    await hears(client, 'answer');
    client.once('end', () => client.end(GET));
    expect([await drain(server, options), requests]).toEqual([{ forced: 1 }, 1]);
  },
);

test('pipelined requests that came together are all answered, also by a handler that answers at once', async () => {
  const server = await serve(HTTP, hello);
  const client = await clientOf(server);
  const drained = drain(server);
  client.write(GET.repeat(4));
  await client.ended;
  expect(connectionHeadersIn(client.text)).toEqual(['keep-alive', 'keep-alive', 'keep-alive', 'close']);
  expect(await drained).toEqual({ forced: 0 });
});

test('a challenge does not end its connection, but a client that gets nothing else is closed', async () => {
  const server = await serve(HTTP, (request, response) =>
    response.writeHead(401, { 'www-authenticate': 'NTLM' }).end(),
  );
  const client = await clientOf(server);
  const drained = drain(server);
  client.on('data', () => client.text.includes('close') || client.write(GET)).write(GET);
  await client.ended;
  expect(connectionHeadersIn(client.text)).toEqual(['keep-alive', 'keep-alive', 'keep-alive', 'close']);
  expect(await drained).toEqual({ forced: 0 });
});

describe('on a Node whose internals differ, a quiet connection is waited for and counted', () => {
  const program = (setUp) => `
    const tls = createPreambleRequire(import.meta.url)('node:tls');
    const keys = JSON.parse(process.env.KEYS);
    const server = tls.createServer(keys, (socket) => socket.on('error', () => {}).pipe(socket));
    ${setUp}
    await once(server.listen(0, '127.0.0.1'), 'listening');
    const client = tls.connect({ ...server.address(), host: '127.0.0.1', ca: keys.cert }).on('error', () => {});
    await once(server, 'secureConnection');
    const drained = sw.drain(server, { idleTimeoutMs: 20, timeoutMs: 600 });
    client.write('?');
    report(await drained);
    client.destroy();`;
  const forcedBy = async (setUp, probe = '') =>
    (await runProgram(program(setUp), { env: { KEYS: JSON.stringify(keys), SOCKWRIGHT_FAIL_PROBES: probe } }))
      .forced;

  test('which is closed as idle otherwise', async () => expect(await forcedBy('')).toBe(0));

  test("if TLS's listener is worded differently", async () => {
    const reword = `server.on('connection', (raw) => {
      for (const listener of raw.listeners('error')) raw.off('error', listener).on('error', (error) => listener(error));
    });`;
    expect(await forcedBy(reword)).toBe(1);
  });

  test.for(['http1', 'http2', 'tls'])('if the probe %s fails', async (probe) =>
    expect(await forcedBy('', probe)).toBe(1),
  );
});

test('a connection that is sent to a child during the drain is neither waited for nor counted', async (t) => {
  needs(t, 'posix');
  const program = `
    const { spawn } = createPreambleRequire(import.meta.url)('node:child_process');
    const source = "process.on('message', (_, socket) => socket.end('served'))";
    const child = spawn(process.execPath, ['-e', source], { stdio: ['ignore', 'inherit', 'inherit', 'ipc'] });
    const server = net.createServer({ pauseOnConnect: true });
    await once(server.listen(0, '127.0.0.1'), 'listening');
    const client = net.connect(server.address().port, '127.0.0.1');
    const [socket] = await once(server, 'connection');
    const drained = sw.drain(server, { timeoutMs: 600_000 });
    child.send('take it', socket);
    report([String(await once(client, 'data')), await drained]);
    child.kill();`;
  expect(await runProgram(program)).toEqual(['served', { forced: 0 }]);
});
