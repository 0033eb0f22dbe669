// acceptProxy and readProxyHeader on real connections, and where they meet other features.
import { AsyncLocalStorage } from 'node:async_hooks';
import { once } from 'node:events';
import http from 'node:http';
import http2 from 'node:http2';
import https from 'node:https';
import net from 'node:net';
import { Duplex } from 'node:stream';
import { setTimeout as sleep } from 'node:timers/promises';
import tls from 'node:tls';
import {
  acceptProxy,
  drain,
  getOption,
  prepare,
  proxyHeader,
  proxyHeaderOf,
  readProxyHeader,
  relay,
  setOption,
} from 'sockwright';
import { describe, expect, test } from 'vitest';
import { needs } from '../support/needs.js';
import { socketPath } from '../support/programs.js';
import {
  closing,
  connectedPair,
  failureOf,
  listening,
  owned,
  ownedPair,
  readAll,
  receiveText,
} from '../support/sockets.js';
import { certificate } from '../support/tls.js';
import { closed, until } from '../support/waiting.js';
import { pattern, sha256 } from '../transfer/support.js';
import { CLIENT, dial, FRONT, HEADERS, HOST, LOOPBACK } from './support.js';

const keys = await certificate();
const peerOf = (socket) => ({
  address: socket.remoteAddress,
  family: socket.remoteFamily,
  port: socket.remotePort,
});
const gated = (server = net.createServer(), options = LOOPBACK) => listening(acceptProxy(server, options));
const connectionCount = (server) =>
  new Promise((resolve) => server.getConnections((_, count) => resolve(count)));
const untilAccepted = (server, count = 1) => until(async () => (await connectionCount(server)) === count);
const nextConnection = async (server) => closing((await once(server, 'connection'))[0]);

/** A stream whose first write goes out in one piece with the header. */
function behind(header, socket) {
  let first = header;
  const stream = new Duplex({
    read() {},
    write(chunk, _, done) {
      socket.write(Buffer.concat([first, chunk]), () => done());
      first = Buffer.alloc(0);
    },
    destroy: (error, done) => (socket.destroy(), done(error)),
  });
  socket.on('data', (chunk) => stream.push(chunk)).on('end', () => stream.push(null));
  return closing(stream);
}

const withTls = (socket, protocol) =>
  closing(tls.connect({ socket, ca: keys.cert, host: HOST, ALPNProtocols: [protocol] }));

async function askHttp1(socket, body) {
  const request = http.request({ method: 'POST', createConnection: () => socket }).end(body);
  return JSON.parse(await readAll((await once(request, 'response'))[0]));
}

async function askHttp2(socket, body) {
  const session = closing(http2.connect('http://localhost', { createConnection: () => socket }));
  const answer = JSON.parse(await readAll(session.request({ ':method': 'POST' }).end(body)));
  session.close();
  return answer;
}

async function tell(request, response) {
  const { socket } = request;
  const hash = sha256(await readAll(request));
  response.end(JSON.stringify({ peer: peerOf(socket), header: proxyHeaderOf(socket), hash }));
}

describe.for([
  ['HTTP', () => http.createServer(tell), askHttp1],
  ['HTTPS', () => https.createServer(keys, tell), (raw, body) => askHttp1(withTls(raw, 'http/1.1'), body)],
  ['HTTP/2', () => http2.createServer(tell), askHttp2],
  [
    'HTTP/2 over TLS',
    () => http2.createSecureServer(keys, tell),
    (raw, body) => askHttp2(withTls(raw, 'h2'), body),
  ],
])('%s', ([, create, ask]) => {
  test.for([1, 2])(
    'has the client of a version %i header, and the payload right behind it',
    async (version) => {
      const body = pattern(300_000);
      expect(await ask(behind(HEADERS[version], dial(await gated(create()))), body)).toEqual({
        peer: CLIENT,
        header: { version, source: CLIENT, destination: FRONT, tlvs: [] },
        hash: sha256(body),
      });
    },
  );

  test('a drain serves a connection whose header is still on its way', async () => {
    const server = await gated(create(), { ...LOOPBACK, timeoutMs: 60_000 });
    const client = dial(server);
    client.write(HEADERS[2].subarray(0, 5));
    await untilAccepted(server);
    const drained = drain(server, { idleTimeoutMs: 30_000 });
    client.write(HEADERS[2].subarray(5));
    await once(server, 'connection');
    // The drain looks at the connection meanwhile, and must not take the header for the client's first word.
    await sleep(300);
    expect((await ask(behind(Buffer.alloc(0), client), '')).peer).toEqual(CLIENT);
    expect(await drained).toEqual({ forced: 0 });
  });

  test('a drain closes a connection that has sent nothing, or only its header, as idle', async () => {
    const server = await gated(create(), { ...LOOPBACK, timeoutMs: 600_000 });
    dial(server).resume();
    dial(server).resume().write(HEADERS[1]);
    await once(server, 'connection');
    await untilAccepted(server, 2);
    expect(await drain(server, { idleTimeoutMs: 20 })).toEqual({ forced: 0 });
  });
});

test('an upgrade that comes in one piece with its header keeps the bytes behind it', async () => {
  const server = await gated(http.createServer());
  dial(server).end(
    `${HEADERS[1]}GET / HTTP/1.1\r\nHost: a\r\nConnection: upgrade\r\nUpgrade: x\r\n\r\nfirst`,
  );
  const [socket, head] = await new Promise((resolve) => server.on('upgrade', (_, ...rest) => resolve(rest)));
  expect([peerOf(closing(socket)), `${head}${await readAll(socket)}`]).toEqual([CLIENT, 'first']);
});

test('closeAllConnections leaves a connection that waits for its header', async () => {
  const server = await gated(http.createServer(tell), { ...LOOPBACK, timeoutMs: 60_000 });
  const client = dial(server);
  await untilAccepted(server);
  server.close().closeAllConnections();
  expect((await askHttp1(behind(HEADERS[2], client), '')).peer).toEqual(CLIENT);
});

describe('a raw server', () => {
  test.for([false, true])('reads a header cut at every byte (pauseOnConnect: %s)', async (pauseOnConnect) => {
    const server = await gated(net.createServer({ pauseOnConnect }), { ...LOOPBACK, timeoutMs: 60_000 });
    for (const header of Object.values(HEADERS)) {
      for (let cut = 1; cut <= header.length; cut++) {
        const [client, arrival] = [dial(server), nextConnection(server)];
        await new Promise((resolve) => client.write(header.subarray(0, cut), resolve));
        await sleep(1);
        client.end(Buffer.concat([header.subarray(cut), Buffer.from('payload')]));
        const socket = await arrival;
        const payload = readAll(socket);
        socket.resume();
        expect([peerOf(socket), String(await payload), socket.bytesRead]).toEqual([CLIENT, 'payload', 7]);
      }
    }
  });

  test('with pauseOnConnect leaves the payload in the kernel', async (t) => {
    needs(t, 'linuxHost');
    const server = await gated(net.createServer({ pauseOnConnect: true }));
    dial(server).write(`${HEADERS[1]}payload`);
    const socket = await nextConnection(server);
    expect([socket.readableLength, getOption(socket, 'receiveQueueBytes')]).toEqual([0, 7]);
  });

  test('may speak first, in the async context of its listen, and keeps the real peer for LOCAL', async () => {
    const storage = new AsyncLocalStorage();
    const greet = (socket) => socket.end(`${storage.getStore()} ${socket.remoteAddress}`);
    const plain = await storage.run('mine', () => listening(net.createServer(greet)));
    const client = dial(await storage.run('mine', () => gated(net.createServer(greet))));
    client.write(proxyHeader({}));
    expect(String(await readAll(client))).toBe(String(await readAll(dial(plain))));
  });

  test('never reads a header from a peer outside `from`, and a second call replaces the first', async () => {
    const server = acceptProxy(await gated(), { from: ['10.0.0.0/8', '::/0', 'unix'] });
    dial(server).end(HEADERS[1]);
    const socket = await nextConnection(server);
    expect([socket.remoteAddress, proxyHeaderOf(socket)]).toEqual([HOST, undefined]);
    expect(await readAll(socket)).toEqual(HEADERS[1]);
  });

  test('closes each bad proxy alone, and says why', async () => {
    const server = await gated();
    const [reasons, admitted] = [[], []];
    server.on('proxyError', ({ code, message }, socket) =>
      reasons.push([code, message, socket.remoteAddress]),
    );
    server.on('connection', (socket) => admitted.push(closing(socket)));
    await closed(dial(server).end().resume());
    await closed(dial(server).end('GET / HTTP/1.1\r\n\r\n').resume());
    await closed(dial(server).end('PROXY TCP4').resume());
    const endless = dial(server).resume();
    endless.write(`PROXY TCP4 ${'1'.repeat(1 << 20)}`);
    await closed(endless);
    await closed(dial(acceptProxy(server, { ...LOOPBACK, timeoutMs: 30 })).resume());
    expect(reasons).toEqual([
      ['EPROTO', expect.stringContaining('does not begin with one'), HOST],
      ['EPROTO', expect.stringContaining('ended before'), HOST],
      ['EPROTO', expect.stringContaining('longer than 107'), HOST],
      ['ETIMEDOUT', expect.stringContaining('within 30 ms'), HOST],
    ]);
    expect(admitted).toEqual([]);
    dial(acceptProxy(server, LOOPBACK)).write(HEADERS[1]);
    expect(peerOf(await nextConnection(server))).toEqual(CLIENT);
  });

  test('survives a proxy that resets, and a drain that is forced counts one that is half way', async () => {
    const server = await gated(undefined, { ...LOOPBACK, timeoutMs: 600_000 });
    const [resetting, slow] = [dial(server), dial(server)];
    for (const client of [resetting, slow]) client.write('PROXY ');
    await untilAccepted(server, 2);
    resetting.resetAndDestroy();
    await untilAccepted(server, 1);
    expect(await drain(server, { idleTimeoutMs: 20, timeoutMs: 150 })).toEqual({ forced: 1 });
  });

  test('trusts the peers of a Unix socket when told to', async (t) => {
    needs(t, 'posix');
    const path = socketPath();
    const server = closing(acceptProxy(net.createServer(), { from: ['unix'] }).listen(path));
    closing(net.connect(path)).write(HEADERS[2]);
    expect(peerOf(await nextConnection(server))).toEqual(CLIENT);
  });

  test('reads one header from a connection that is handed on to another server', async () => {
    const inner = acceptProxy(http.createServer(tell), LOOPBACK);
    const handOn = (socket) => inner.emit('connection', socket);
    for (const outer of [await gated(net.createServer(handOn)), await listening(net.createServer(handOn))])
      expect((await askHttp1(behind(HEADERS[1], dial(outer)), '')).peer).toEqual(CLIENT);
  });

  test("gives a connection the prepared options, also when its header comes after the server's close", async (t) => {
    needs(t, 'linuxHost', 'priority');
    const server = await gated(prepare(net.createServer(), { priority: 5 }));
    const client = dial(server);
    await untilAccepted(server);
    server.close();
    client.write(HEADERS[2]);
    expect(getOption(await nextConnection(server), 'priority')).toBe(5);
  });

  test('relays the payload, and passes the first client on to the next hop', async () => {
    const backend = await gated();
    const front = await gated(
      net.createServer((client) => {
        const upstream = dial(backend);
        upstream.write(proxyHeader(client, { tlvs: [{ type: 2, value: 'example.test' }] }));
        relay(client, upstream).catch(() => undefined);
      }),
    );
    dial(front).end(`${HEADERS[1]}payload`);
    const socket = await nextConnection(backend);
    const tlvs = [{ type: 2, value: Buffer.from('example.test') }];
    expect(proxyHeaderOf(socket)).toEqual({ version: 2, source: CLIENT, destination: FRONT, tlvs });
    expect(String(await readAll(socket))).toBe('payload');
  });
});

test.for([
  [[], 'from must be an array'],
  [[{ from: '10.0.0.0/8' }], 'from must be an array'],
  [[{ from: [] }], 'at least one'],
  [[{ from: ['10.0.0.0/33'] }], "received '10.0.0.0/33'"],
  [[{ from: ['10.0.0.0/'] }], "received '10.0.0.0/'"],
  [[{ from: ['localhost'] }], "received 'localhost'"],
  [[{ ...LOOPBACK, timeout: 1 }], 'Unknown key'],
  [[{ ...LOOPBACK, timeoutMs: 0 }], 'timeoutMs must be'],
])('acceptProxy refuses bad arguments %#', ([args, message]) => {
  expect(() => acceptProxy(net.createServer(), ...args)).toThrow(message);
});

test('proxyHeader takes the addresses of a socket, and refuses one that is not connected', async () => {
  const lineOf = (from, to) => `PROXY TCP4 ${HOST} ${HOST} ${from} ${to}\r\n`;
  const { client, accepted } = await connectedPair();
  expect(String(proxyHeader(accepted, { version: 1 }))).toBe(lineOf(client.localPort, client.remotePort));
  const [near, far] = await ownedPair();
  expect(String(proxyHeader(far, { version: 1 }))).toBe(
    lineOf(near.localAddress().port, far.localAddress().port),
  );
  for (const socket of [new net.Socket(), owned()])
    expect((await failureOf(() => proxyHeader(socket))).code).toBe('ENOTCONN');
});

describe('readProxyHeader', () => {
  test.for([1, 2])('takes a version %i header, cut at every byte, and not one byte more', async (version) => {
    const [client, accepted] = await ownedPair();
    const header = HEADERS[version];
    setOption(client, 'noDelay', true);
    for (let cut = 1; cut < header.length; cut++) {
      await client.send(header.subarray(0, cut));
      const reading = readProxyHeader(accepted);
      await client.send(Buffer.concat([header.subarray(cut), Buffer.from('\r\npayload')]));
      expect(await reading).toEqual({ version, source: CLIENT, destination: FRONT, tlvs: [] });
      expect(await receiveText(accepted)).toBe('\r\npayload');
    }
    expect(proxyHeaderOf(accepted).source).toEqual(CLIENT);
    expect(proxyHeader(accepted, { version })).toEqual(header);
  });

  test("leaves the header with the socket's stream and its duplicate, and the peer as it is", async () => {
    const [client, accepted] = await ownedPair();
    await client.send(HEADERS[2]);
    const header = await readProxyHeader(accepted);
    expect(proxyHeaderOf(closing(accepted.duplicate()))).toEqual(header);
    expect(accepted.remoteAddress()).toEqual(client.localAddress());
    // A server with a gate does not wait for a second header.
    acceptProxy(http.createServer(tell), LOOPBACK).emit('connection', closing(accepted.toStream()));
    const peer = client.localAddress();
    expect(await askHttp1(closing(client.toStream()), '')).toMatchObject({ header, peer });
  });

  test('takes the longest header', async () => {
    const [client, accepted] = await ownedPair();
    const tlvs = [{ type: 0xe0, value: pattern(65_520) }];
    closing(client.toStream()).write(proxyHeader({ source: CLIENT, destination: FRONT }, { tlvs }));
    expect(sha256((await readProxyHeader(accepted)).tlvs[0].value)).toBe(sha256(tlvs[0].value));
  });

  test('rejects on a timeout, on other bytes, at the end and for a socket of the wrong kind', async () => {
    const [client, accepted] = await ownedPair();
    const codeOf = async (...args) => (await failureOf(readProxyHeader(...args))).code;
    expect(await codeOf(accepted, { timeoutMs: 10 })).toBe('ETIMEDOUT');
    await client.send(Buffer.from('G'));
    expect(await codeOf(accepted)).toBe('EPROTO');
    client.shutdown('write');
    expect(await codeOf(accepted)).toBe('EPROTO');
    expect(await codeOf(owned('ipv4', 'datagram'))).toBe('EPROTOTYPE');
    expect(await codeOf(new net.Socket())).toBe('ERR_INVALID_ARG_TYPE');
  });
});

test("a server's blockList is held against the client that the header names", async () => {
  const server = net.createServer((socket) => socket.end('served'));
  server.blockList = new net.BlockList();
  server.blockList.addAddress(CLIENT.address);
  await listening(acceptProxy(server, { from: [HOST], timeoutMs: Infinity }));
  const answerFor = async (source) => {
    const socket = closing(net.connect(server.address().port, HOST));
    socket.write(proxyHeader({ source, destination: FRONT }));
    return String(await readAll(socket));
  };
  expect([await answerFor(CLIENT), await answerFor('198.51.100.1:1')]).toEqual(['', 'served']);
});
