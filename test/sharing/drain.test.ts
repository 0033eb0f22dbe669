import { getEventListeners, once } from 'node:events';
import http from 'node:http';
import http2 from 'node:http2';
import https from 'node:https';
import net from 'node:net';
import { setTimeout as delay } from 'node:timers/promises';
import tls from 'node:tls';
import { drain, tcp } from 'sockwright';
import { describe, expect, test } from 'vitest';
import { WebSocket, WebSocketServer } from 'ws';
import { needs } from '../support/needs.js';
import { closing, connectTo, failureOf, listening, readAll } from '../support/sockets.js';
import { certificate } from '../support/tls.js';
import { PATIENTLY } from '../support/waiting.js';

const keys = await certificate();
const target = (server) => ({ host: '127.0.0.1', port: server.address().port, ca: keys.cert });
const hello = (request, response) => response.end('hello');
const GET = 'GET / HTTP/1.1\r\nHost: a\r\n\r\n';

async function get(module, options) {
  const [response] = await once(module.get(options), 'response');
  return { body: String(await readAll(response)), connection: response.headers.connection };
}

/** Whether the promise is still pending some idle timeouts later. Only time can show that nothing happens. */
const staysPending = (promise) => Promise.race([promise.then(() => false), delay(80, true)]);

describe.for([
  ['HTTP', http, (handler) => http.createServer(handler)],
  ['HTTPS', https, (handler) => https.createServer(keys, handler)],
  [
    'HTTPS on an HTTP/2 server',
    https,
    (handler) => http2.createSecureServer({ ...keys, allowHTTP1: true }, handler),
  ],
])('%s', ([, module, create]) => {
  const keepingAlive = (server) => ({
    ...target(server),
    agent: closing(new module.Agent({ keepAlive: true })),
  });

  test('a slow request in flight finishes with Connection: close, whatever the program asks for', async () => {
    const server = await listening(create());
    const answer = get(module, keepingAlive(server));
    const [, response] = await once(server, 'request');
    const drained = drain(server, { idleTimeoutMs: 10 });
    expect(server.listening).toBe(false);
    expect(await staysPending(drained)).toBe(true);
    response.writeHead(200, { Connection: 'keep-alive' }).end('late');
    expect(await answer).toEqual({ body: 'late', connection: 'close' });
    expect(await drained).toEqual({ forced: 0 });
  });

  test("an idle connection still serves its next request, also after the program's own close", async () => {
    const server = await listening(create(hello));
    const options = keepingAlive(server);
    expect((await get(module, options)).connection).toBe('keep-alive');
    const drained = drain(server);
    const closed = new Promise((resolve) => server.close(resolve));
    expect(await get(module, options)).toEqual({ body: 'hello', connection: 'close' });
    expect([await drained, await closed]).toEqual([{ forced: 0 }, undefined]);
  });

  test('idle connections are closed after idleTimeoutMs, one that never spoke included', async () => {
    const server = await listening(create(hello));
    server.keepAliveTimeout = 600_000;
    await get(module, keepingAlive(server));
    (await connectTo(server)).client.on('error', () => {});
    expect(await drain(server, { idleTimeoutMs: 20 })).toEqual({ forced: 0 });
  });
});

describe('HTTP/1', () => {
  test('a request whose headers are half sent is waited for', async () => {
    const { client, accepted, server } = await connectTo(await listening(http.createServer(hello)));
    client.write(GET.slice(0, 20));
    await expect.poll(() => accepted.bytesRead, PATIENTLY).toBe(20);
    expect(await staysPending(drain(server, { idleTimeoutMs: 10 }))).toBe(true);
    client.write(GET.slice(20));
    expect(String(await readAll(client))).toMatch(/Connection: close\r\n\r\nhello$/);
  });

  test('pipelined requests are all answered, and only the last says close', async () => {
    const { client, server } = await connectTo(
      await listening(http.createServer((...pair) => setImmediate(hello, ...pair))),
    );
    const drained = drain(server);
    client.write(GET.repeat(3));
    expect(String(await readAll(client)).match(/Connection: \S+/g)).toEqual([
      'Connection: keep-alive',
      'Connection: keep-alive',
      'Connection: close',
    ]);
    await drained;
  });

  test('another server of the process is untouched, and the server can listen again', async () => {
    const [server, other] = [
      await listening(http.createServer(hello)),
      await listening(http.createServer(hello)),
    ];
    const agent = closing(new http.Agent({ keepAlive: true }));
    const { client } = await connectTo(server);
    const drained = drain(server);
    expect((await get(http, { ...target(other), agent })).connection).toBe('keep-alive');
    client.destroy();
    await drained;
    expect((await get(http, { ...target(await listening(server)), agent })).connection).toBe('keep-alive');
    expect(server.close().listening).toBe(false);
  });

  test.for([
    ['ws', () => http.createServer()],
    ['wss', () => https.createServer(keys)],
  ])('a silent %s connection is waited for', async ([scheme, create]) => {
    const server = await listening(create());
    new WebSocketServer({ server });
    const client = new WebSocket(`${scheme}://127.0.0.1:${server.address().port}`, { ca: keys.cert });
    await once(client, 'open');
    const drained = drain(server, { idleTimeoutMs: 10 });
    expect(await staysPending(drained)).toBe(true);
    client.close();
    expect(await drained).toEqual({ forced: 0 });
  });
});

describe.for([
  ['http', (handler) => http2.createServer(handler)],
  ['https', (handler) => http2.createSecureServer(keys, handler)],
])('HTTP/2 over %s', ([scheme, create]) => {
  const connect = (server) =>
    closing(http2.connect(`${scheme}://127.0.0.1:${server.address().port}`, { ca: keys.cert }));

  test('gets GOAWAY, and its request in flight finishes', async () => {
    const server = await listening(create());
    const session = connect(server);
    const answer = readAll(session.request());
    const [, response] = await once(server, 'request');
    const drained = drain(server, { idleTimeoutMs: 10 });
    expect((await once(session, 'goaway'))[0]).toBe(http2.constants.NGHTTP2_NO_ERROR);
    expect(await staysPending(drained)).toBe(true);
    response.end('late');
    expect([String(await answer), await drained]).toEqual(['late', { forced: 0 }]);
  });

  test('a connection that has only just been accepted gets its answer', async () => {
    const server = await listening(create(hello));
    const drained = once(server, 'connection').then(() => drain(server));
    expect([String(await readAll(connect(server).request())), await drained]).toEqual([
      'hello',
      { forced: 0 },
    ]);
  });

  test('a client that pauses between requests gets GOAWAY along with a response', async () => {
    const server = await listening(create(hello));
    const session = connect(server);
    await readAll(session.request());
    const drained = drain(server);
    // The drain has made its round trips, so a GOAWAY that did not wait would come next, and cross this request.
    await once(session, 'ping');
    await once(session, 'ping');
    await new Promise((resolve) => session.ping(resolve));
    await new Promise((resolve) => session.ping(resolve));
    const [answer] = await Promise.all([readAll(session.request()), once(session, 'goaway')]);
    expect([String(answer), await drained]).toEqual(['hello', { forced: 0 }]);
  });

  test('a request that waits unread while the server stalls is answered', async () => {
    const server = await listening(create(hello));
    const session = connect(server);
    await readAll(session.request());
    const drained = drain(server);
    await once(session, 'ping');
    await once(session, 'ping');
    await new Promise((resolve) => session.ping(resolve));
    await new Promise((resolve) => session.ping(resolve));
    const answer = readAll(session.request());
    // The request has left by then, and the loop's next turn runs the drain's timers before it reads.
    setImmediate(() => Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 700));
    expect([String(await answer), await drained]).toEqual(['hello', { forced: 0 }]);
  });

  test('a client that stalls between requests, and sends the next before it reads, is answered', async () => {
    const server = await listening(create(hello));
    const wire = closing(net.connect(target(server)));
    const front = await listening(net.createServer((client) => closing(client).pipe(wire).pipe(client)));
    const session = connect(front);
    await readAll(session.request());
    wire.pause();
    const drained = drain(server);
    await delay(1300);
    const answer = readAll(session.request());
    await staysPending(answer);
    wire.resume();
    expect([String(await answer), await drained]).toEqual(['hello', { forced: 0 }]);
  });

  test('a client that never answers a ping does not hold the drain up', async () => {
    const server = await listening(create(hello));
    const wire = closing(net.connect(target(server)));
    const front = await listening(net.createServer((client) => closing(client).pipe(wire).pipe(client)));
    await readAll(connect(front).request());
    wire.pause();
    expect(await drain(server, { idleTimeoutMs: 50 })).toEqual({ forced: 0 });
  });

  test('a session without a request is not counted as forced', async () => {
    const server = await listening(create(hello));
    await readAll(
      connect(server)
        .on('error', () => {})
        .request(),
    );
    expect(await drain(server, { timeoutMs: 20 })).toEqual({ forced: 0 });
  });

  test('a client that sends a request for each response loses none', async () => {
    let [served, drained] = [0];
    const server = await listening(
      create((request, response) => {
        response.end('hello');
        if (++served === 100) setImmediate(() => (drained = drain(server)));
      }),
    );
    const session = connect(server);
    const keepAsking = async () => {
      for (let i = 0; i < 5000 && !session.closed; i++)
        expect(String(await readAll(session.request()))).toBe('hello');
    };
    await Promise.all(Array.from({ length: 8 }, keepAsking));
    expect(await drained).toEqual({ forced: 0 });
  });
});

describe.for([
  ['plain', () => net.createServer(), (server) => net.connect(target(server)), 'connection'],
  ['TLS', () => tls.createServer(keys), (server) => tls.connect(target(server)), 'secureConnection'],
])('a %s server', ([, create, connect, event]) => {
  test('closes an idle connection, but not while it awaits a reply', async () => {
    const server = await listening(create());
    const client = closing(connect(server));
    client.write('question');
    const [accepted] = await once(server, event);
    await once(accepted, 'data');
    const drained = drain(server, { idleTimeoutMs: 10 });
    expect(await staysPending(drained)).toBe(true);
    accepted.write('answer');
    expect([String(await readAll(client)), await drained]).toEqual(['answer', { forced: 0 }]);
  });

  test('destroys and counts what remains at timeoutMs', async () => {
    const server = await listening(create());
    const closes = [];
    for (let i = 0; i < 2; i++) {
      const client = closing(connect(server))
        .on('error', () => {})
        .resume();
      closes.push(new Promise((resolve) => client.on('close', resolve)));
      await once(server, event);
    }
    expect(await drain(server, { timeoutMs: 20 })).toEqual({ forced: 2 });
    await Promise.all(closes);
  });
});

test('an abort destroys what remains and rejects, and leaves no listener', async () => {
  const { accepted, server } = await connectTo(await listening());
  const controller = new AbortController();
  const drained = failureOf(drain(server, { signal: controller.signal }));
  controller.abort();
  expect([(await drained).name, accepted.destroyed, getEventListeners(controller.signal, 'abort')]).toEqual([
    'AbortError',
    true,
    [],
  ]);
});

test('a server that never listened, is closed, or is draining already can be drained', async () => {
  expect(await drain(http.createServer())).toEqual({ forced: 0 });
  const { client, server } = await connectTo(await listening());
  const drains = [drain(server.close()), drain(server)];
  expect(await staysPending(Promise.race(drains))).toBe(true);
  client.end();
  expect(await Promise.all(drains)).toEqual([{ forced: 0 }, { forced: 0 }]);
});

test('bad arguments leave the server listening', async () => {
  const server = await listening();
  expect((await failureOf(drain({}))).code).toBe('ERR_INVALID_ARG_TYPE');
  expect((await failureOf(drain(server, { timeoutMs: -1 }))).code).toBe('ERR_OUT_OF_RANGE');
  expect((await failureOf(drain(server, { timeout: 1 }))).message).toContain("did you mean 'timeoutMs'");
  expect(server.listening).toBe(true);
});

test('a limit may be a fraction, or Infinity for none', async () => {
  const server = await listening();
  const accepted = once(server, 'connection');
  net.connect(server.address().port, '127.0.0.1').on('error', () => undefined);
  await accepted;
  const unlimited = drain(server, { timeoutMs: Infinity, idleTimeoutMs: Infinity });
  expect(await staysPending(unlimited)).toBe(true);
  expect(await drain(server, { timeoutMs: 0.5 })).toEqual({ forced: 1 });
  await unlimited;
});

test('when one of two listeners drains the other gets all, and after both clients are refused', async (t) => {
  needs(t, 'balancing');
  const named = (name, address) =>
    tcp()
      .reusePort()
      .bind(address)
      .listen(http.createServer((request, response) => response.end(name)));
  const first = closing(await named('first', '127.0.0.1:0'));
  const second = closing(await named('second', first.address()));
  const options = { ...target(first), agent: false };
  await drain(first);
  for (let i = 0; i < 20; i++) expect((await get(http, options)).body).toBe('second');
  await drain(second);
  expect((await failureOf(get(http, options))).code).toBe('ECONNREFUSED');
});
