// Pipelining, uploads, and servers that hand their connections on.
import { once } from 'node:events';
import http from 'node:http';
import http2 from 'node:http2';
import net from 'node:net';
import { setTimeout as delay } from 'node:timers/promises';
import { drain } from 'sockwright';
import { beforeEach, describe, expect, test } from 'vitest';
import { drainServer } from '../../src/sharing/drain/server.js';
import { needs } from '../support/needs.js';
import { closing, readAll } from '../support/sockets.js';
import { until } from '../support/waiting.js';
import {
  addressOf,
  clientOf,
  connectionHeadersIn,
  GET,
  hears,
  hello,
  HTTP1_SERVERS,
  HTTP2_SERVERS,
  keys,
  post,
  serve,
  staysPending,
} from './drain-support.js';

const [HTTP] = HTTP1_SERVERS;
const LIMIT = { timeoutMs: 20_000 };
const UPGRADE = 'GET / HTTP/1.1\r\nHost: a\r\nConnection: Upgrade\r\nUpgrade: echo\r\n\r\n';

describe.for(HTTP1_SERVERS)('$name', (kind) => {
  beforeEach((t) => void (kind.isUnix && needs(t, 'posix')));

  const close = async (server) => (await drain(server, LIMIT)).forced;

  test.for([0, 3])('a full pipeline ends, and each request that ran is answered (%i ms)', async (ms) => {
    let [handled, sent] = [0, 0];
    const server = await serve(kind, (request, response) => {
      handled++;
      if (ms) setTimeout(() => response.end('@'), ms);
      else response.end('@');
    });
    const client = await clientOf(server, kind);
    const answered = () => client.text.split('@').length - 1;
    const fill = () => {
      for (; sent < answered() + 4 && !client.text.includes('close'); sent++) client.write(GET);
    };
    client.on('data', fill);
    fill();
    while (answered() < 10) await once(client, 'data');
    expect(await close(server)).toBe(0);
    await client.ended;
    expect([answered(), client.failure]).toEqual([handled, undefined]);
    expect(connectionHeadersIn(client.text).indexOf('close')).toBe(handled - 1);
  });

  test('an early answer reaches a client that first sends its whole upload', async () => {
    const server = await serve(kind, (request, response) => response.writeHead(401).end('no'));
    const client = (await clientOf(server, kind)).pause();
    const forced = close(server);
    client.write(post(8e6));
    expect(await new Promise((resolve) => client.write(Buffer.alloc(8e6), resolve))).toBeFalsy();
    await client.resume().ended;
    expect(client.text).toMatch(/^HTTP\/1.1 401.*Connection: close/s);
    expect([client.failure, await forced]).toEqual([undefined, 0]);
  });

  test('requests that were queued before the drain are all answered', async () => {
    const responses = [];
    const server = await serve(kind, (request, response) => responses.push(response));
    const client = await clientOf(server, kind);
    client.write(GET.repeat(3));
    await until(() => responses.length === 3);
    const drained = drain(server, LIMIT);
    for (const response of responses) await once(response.end('@'), 'close');
    await client.ended;
    expect(connectionHeadersIn(client.text)).toEqual(['keep-alive', 'keep-alive', 'close']);
    expect(await drained).toEqual({ forced: 0 });
  });

  test('an idle connection is closed, and one with half a request is waited for', async () => {
    const server = await serve(kind, hello);
    const [idle, slow] = [await clientOf(server, kind), await clientOf(server, kind)];
    idle.write(GET);
    slow.write(GET + GET.slice(0, 9));
    await Promise.all([hears(idle, 'hello'), hears(slow, 'hello')]);
    const drained = drain(server, { idleTimeoutMs: 10, timeoutMs: 4000 });
    expect(await Promise.race([idle.ended.then(() => 'closed'), drained])).toBe('closed');
    expect(await staysPending(drained)).toBe(true);
    slow.write(GET.slice(9));
    await slow.ended;
    expect([connectionHeadersIn(slow.text), await drained]).toEqual([['keep-alive', 'close'], { forced: 0 }]);
  });
});

describe.for(HTTP2_SERVERS)('$name', (kind) => {
  const connect = (server) =>
    closing(
      http2.connect(`${kind.isTls ? 'https' : 'http'}://127.0.0.1:${server.address().port}`, {
        ca: keys.cert,
      }),
    );

  test('a response that its client reads late is not lost to the close', async () => {
    const responses = [];
    const server = await serve(kind, (request, response) => responses.push(response));
    const stream = connect(server).request({ ':method': 'POST' }).end();
    const response = await until(() => responses[0]);
    const drained = drain(server, LIMIT);
    await once(stream.session, 'goaway');
    await once(response.end('hello'), 'close');
    expect(await staysPending(drained)).toBe(true);
    // Node 24's client cannot iterate over a stream that has closed, whatever the server does.
    expect([String(await readAll(stream)), await drained]).toEqual(['hello', { forced: 0 }]);
  });

  test('gets GOAWAY, and an event stream is waited for like any other', async () => {
    const responses = [];
    const server = await serve(kind, (request, response) => responses.push(response));
    const session = connect(server);
    const answers = [readAll(session.request()), readAll(session.request())];
    await until(() => responses.length === 2);
    responses[0].writeHead(200, { 'Content-Type': 'text/event-stream' });
    const draining = drainServer(server, 10);
    await once(session, 'goaway');
    expect([draining.open, draining.lasting]).toEqual([1, 0]);
    responses[1].end('page');
    await answers[1];
    expect([draining.open, draining.lasting]).toEqual([1, 0]);
    responses[0].end('event');
    await draining.done;
    expect([(await Promise.all(answers)).map(String), draining.forced]).toEqual([['event', 'page'], 0]);
  });
});

describe('an upload that the program reads after it has answered', () => {
  async function upload(answer) {
    const server = await serve(HTTP, () => {});
    const agent = closing(new http.Agent({ keepAlive: true }));
    const request = http.request({ ...addressOf(server), agent, method: 'POST' }).on('error', () => {});
    request.write('first');
    const [incoming, response] = await once(server, 'request');
    const drained = drain(server, { idleTimeoutMs: 10, ...LIMIT });
    answer(incoming, response);
    await readAll((await once(request, 'response'))[0]);
    return { request, drained };
  }

  test('is not broken off by Connection: close', async () => {
    let body;
    const { request, drained } = await upload((incoming, response) => {
      body = readAll(incoming);
      response.end();
    });
    expect(await staysPending(drained)).toBe(true);
    request.end('second');
    expect([String(await body), await drained]).toEqual(['firstsecond', { forced: 0 }]);
  });

  test('is counted if the client does break it off', async () => {
    const { request, drained } = await upload((incoming, response) => {
      response.end();
      incoming.on('data', () => {}).read();
    });
    request.destroy();
    expect(await drained).toEqual({ forced: 1 });
  });
});

test('a kept-alive response that waits in the kernel for a slow reader is work', async (t) => {
  needs(t, 'linuxHost', 'sendQueueBytes');
  const body = Buffer.alloc(600_000, '.');
  const server = await serve(HTTP, (request, response) => response.end(body));
  const client = (await clientOf(server)).pause();
  client.write(GET);
  const [, response] = await once(server, 'request');
  await until(() => response.writableFinished);
  const drained = drain(server, { idleTimeoutMs: 20 });
  expect(await staysPending(drained)).toBe(true);
  client.resume().write(GET);
  await client.ended;
  expect([connectionHeadersIn(client.text), await drained]).toEqual([['keep-alive', 'close'], { forced: 0 }]);
});

test('a client that stays after its last response is closed in time, and is not counted', async () => {
  for (const options of [{ idleTimeoutMs: 200 }, { idleTimeoutMs: 600_000, timeoutMs: 500 }]) {
    const server = await serve(HTTP, hello);
    const client = await clientOf(server, HTTP, { allowHalfOpen: true });
    client.write(GET);
    expect(await drain(server, options)).toEqual({ forced: 0 });
    expect(connectionHeadersIn(client.text)).toEqual(['close']);
  }
});

test('only upgraded connections are lasting, and force counts all that is left', async () => {
  const server = await serve(HTTP, (request, response) => {
    response
      .writeHead(200, { 'content-type': request.method === 'GET' ? 'text/event-stream' : 'text/plain' })
      .write('@');
  });
  server.on('upgrade', (request, socket) => socket.write('@'));
  for (const request of [GET, UPGRADE, post(0)]) {
    const client = await clientOf(server);
    client.write(request);
    await hears(client, '@');
  }
  const draining = drainServer(server, 10);
  expect(await staysPending(draining.done)).toBe(true);
  expect([draining.open, draining.lasting, draining.forced]).toEqual([3, 1, 0]);
  draining.force();
  draining.force();
  expect([draining.open, draining.lasting, draining.forced]).toEqual([0, 0, 3]);
  await draining.done;
});

test('a socket that is handed on only after the drain has begun is drained as HTTP', async () => {
  const web = HTTP1_SERVERS[2].create(hello);
  const server = await serve({ create: () => net.createServer({ pauseOnConnect: true }) });
  const drained = once(server, 'connection').then(([socket]) => {
    const result = drain(server, LIMIT);
    void delay(20).then(() => web.emit('connection', socket));
    return result;
  });
  const client = await clientOf(server, { isTls: true });
  client.write(GET);
  await client.ended;
  expect([connectionHeadersIn(client.text), await drained]).toEqual([['close'], { forced: 0 }]);
});

test('a connection that is upgraded behind a request stays open', async () => {
  const server = await serve(HTTP, (...pair) => setImmediate(hello, ...pair));
  server.on('upgrade', (request, socket) => socket.pipe(socket));
  const client = await clientOf(server);
  const drained = drain(server, LIMIT);
  client.write(GET + UPGRADE);
  await hears(client, 'hello');
  client.write('still here');
  await hears(client, 'still here');
  client.end();
  expect([connectionHeadersIn(client.text), await drained]).toEqual([['keep-alive'], { forced: 0 }]);
});
