import { createSocket } from 'node:dgram';
import { EventEmitter, once } from 'node:events';
import http from 'node:http';
import http2 from 'node:http2';
import net from 'node:net';
import { PassThrough } from 'node:stream';
import tls from 'node:tls';
import { descriptorOf, getOption, setOption, SocketError } from 'sockwright';
import { expect, test } from 'vitest';
import { FOR_ANOTHER_SYSTEM } from '../support/needs.js';
import { boundDgram, closing, connectedPair, failureOf, listening, owned } from '../support/sockets.js';

let ttl = 10;

/** Sets through `target` and reads through the socket that it should stand for. */
function expectSameSocket(target, socket) {
  setOption(target, 'ttl', ++ttl);
  expect(getOption(socket, 'ttl')).toBe(ttl);
  expect(descriptorOf(target)).toBe(descriptorOf(socket));
}

test('a socket, a server, a datagram socket and an OwnedSocket are each the same as their number', async () => {
  const { client, accepted, server } = await connectedPair();
  const datagrams = await boundDgram();
  const targets = [client, accepted, server, datagrams, owned()];
  for (const target of targets) expectSameSocket(target, descriptorOf(target));
  expect(new Set(targets.map(descriptorOf)).size).toBe(targets.length);
  expect(targets.map((target) => getOption(target, 'socketType'))).toEqual([
    'stream',
    'stream',
    'stream',
    'datagram',
    'stream',
  ]);
});

test('HTTP/1 requests and responses stand for their connection, a pipelined one too', async () => {
  const server = await listening(http.createServer());
  const outgoing = http.get({ host: '127.0.0.1', port: server.address().port, agent: false });
  const [request, response] = await once(server, 'request');
  expectSameSocket(request, request.socket);
  expectSameSocket(response, request.socket);
  response.write('x');
  const [incoming] = await once(outgoing, 'response');
  expectSameSocket(outgoing, outgoing.socket);
  expectSameSocket(incoming, outgoing.socket);
  response.end();
  await once(incoming.resume(), 'end');

  const second = new Promise((resolve) =>
    server.on('request', (...pair) => pair[0].url === '/2' && resolve(pair)),
  );
  closing(net.connect(server.address().port, '127.0.0.1').on('error', () => {})).write(
    'GET /1 HTTP/1.1\r\nHost: a\r\n\r\nGET /2 HTTP/1.1\r\nHost: a\r\n\r\n',
  );
  const [queuedRequest, queuedResponse] = await second;
  expect(queuedResponse.socket).toBe(null);
  expectSameSocket(queuedResponse, queuedRequest.socket);
});

test('HTTP/2 requests, responses, streams and sessions stand for their connection', async () => {
  const server = await listening(http2.createServer());
  const session = closing(http2.connect(`http://127.0.0.1:${server.address().port}`).on('error', () => {}));
  const stream = session.request().on('error', () => {});
  const [[connection], [request, response]] = await Promise.all([
    once(server, 'connection'),
    once(server, 'request'),
  ]);
  for (const target of [request, response, request.stream, request.stream.session])
    expectSameSocket(target, connection);
  expectSameSocket(stream, session);
  session.destroy();
  await once(response, 'close');
  for (const target of [session, stream, request, response]) {
    expect((await failureOf(() => getOption(target, 'ttl'))).code).toBe('EBADF');
  }
});

test('a BoundSocket is a target until it is closed', async (t) => {
  if (!net.BoundSocket) t.skip(`${FOR_ANOTHER_SYSTEM} a Node that has net.BoundSocket`);
  const bound = new net.BoundSocket({ host: '127.0.0.1' });
  expectSameSocket(bound, descriptorOf(bound));
  bound.close();
  expect((await failureOf(() => getOption(bound, 'ttl'))).code).toBe('EBADF');
});

test('a target without a descriptor is EBADF, and the message points to prepare', async () => {
  const closed = owned();
  closed.close();
  const closedServer = (await listening()).close();
  const overStream = closing(new tls.TLSSocket(new PassThrough()));
  const resolving = closing(net.connect({ host: 'unused.invalid', port: 1, lookup: () => {} }));
  for (const target of [
    new net.Socket(),
    net.createServer(),
    closing(createSocket('udp4')),
    resolving,
    closedServer,
    overStream,
  ]) {
    const error = await failureOf(() => setOption(target, 'ttl', 9));
    expect(error).toBeInstanceOf(SocketError);
    expect(error).toMatchObject({ code: 'EBADF', option: 'ttl' });
    expect(error.message).toContain('prepare');
  }
  expect((await failureOf(() => descriptorOf(closed))).code).toBe('EBADF');
});

test.for([
  [undefined],
  [null],
  ['3'],
  [3n],
  [{}],
  [{ fd: 3 }],
  [{ _handle: { fd: 3 } }],
  [{ socket: 3 }],
  [new EventEmitter()],
])('%o is not a target', async ([target]) => {
  expect(await failureOf(() => getOption(target, 'ttl'))).toMatchObject({
    name: 'TypeError',
    code: 'ERR_INVALID_ARG_TYPE',
  });
});

test.for([-1, 1.5, NaN, 2 ** 31, 2 ** 32 + 1])('%d is not a descriptor', async (fd) => {
  expect(await failureOf(() => getOption(fd, 'ttl'))).toMatchObject({
    name: 'RangeError',
    code: 'ERR_OUT_OF_RANGE',
  });
});

test("Node's own setters still work after an option was set behind its back", async () => {
  const { client } = await connectedPair();
  // The second round takes the short way.
  for (let round = 0; round < 2; round++) {
    setOption(client, 'noDelay', true);
    setOption(client, 'keepAlive', true);
    client.setNoDelay(false).setKeepAlive(false);
    expect([getOption(client, 'noDelay'), getOption(client, 'keepAlive')]).toEqual([false, false]);
  }
});
