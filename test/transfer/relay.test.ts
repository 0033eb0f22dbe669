// Taking sockets over, and the ways in which a relay ends early.
import { getEventListeners, once } from 'node:events';
import http from 'node:http';
import net from 'node:net';
import tls from 'node:tls';
import { promisify } from 'node:util';
import { descriptorOf, getOption, relay, setOption } from 'sockwright';
import { beforeEach, describe, expect, onTestFinished, test, vi } from 'vitest';
import { withKernel } from '../support/kernel.js';
import { emulatorLacks, needs } from '../support/needs.js';
import {
  closing,
  connectTo,
  failureOf,
  listening,
  owned,
  refusingAddress,
  successorOf,
} from '../support/sockets.js';
import { certificate } from '../support/tls.js';
import { until } from '../support/waiting.js';
import { CONNECTIONS, isClosed, outcomeAt, pattern, reset, sha256 } from './support.js';

const echoServer = () =>
  listening(
    net.createServer({ allowHalfOpen: true }, (socket) =>
      closing(socket)
        .on('error', () => {})
        .pipe(socket),
    ),
  );
const dial = (server) => closing(net.connect(server.address().port, '127.0.0.1'));
const textAt = async (peer) => (await outcomeAt(peer)).bytes.toString();

describe.each([
  ['by its descriptor', {}],
  ['through its stream', { watchBorrowed: undefined }],
])('a net.Socket taken over %s', (_, members) => {
  beforeEach(() => withKernel(members));

  test('what was read, unshifted or queued for writing goes first', async (t) => {
    emulatorLacks(t, 'wine', 'whole reads after a half-close');
    const [client, upstream] = [await CONNECTIONS.node(), await CONNECTIONS.node()];
    client.peer.write('read ');
    await until(() => client.near.readableLength === 5);
    client.near.unshift(Buffer.from('unshifted '));
    const queued = pattern(12 << 20);
    upstream.near.write(queued);
    upstream.near.cork();
    upstream.near.write('corked ');
    const running = relay(client.near, upstream.near);
    client.peer.end('later');
    upstream.peer.end();
    const { bytes } = await outcomeAt(upstream.peer);
    expect(sha256(bytes.subarray(0, queued.length))).toBe(sha256(queued));
    expect(bytes.subarray(queued.length).toString()).toBe('corked unshifted read later');
    expect(await running).toEqual({ sent: 20, received: 0 });
  });

  test('a long queued write to an echoing upstream does not deadlock', async () => {
    const client = await CONNECTIONS.node();
    const upstream = dial(await echoServer());
    const queued = pattern(24 << 20);
    upstream.write(queued);
    const running = relay(client.near, upstream);
    client.peer.end();
    expect(sha256((await outcomeAt(client.peer)).bytes)).toBe(sha256(queued));
    await running;
  });

  test("it can be called from a 'data' listener that has looked at the first bytes", async () => {
    const [client, echo] = [await CONNECTIONS.node(), await echoServer()];
    const listener = vi.fn((first) => {
      client.near.pause().unshift(first);
      void relay(client.near, dial(echo));
    });
    client.near.on('data', listener);
    const bytes = pattern(500_000);
    client.peer.end(bytes);
    expect(sha256((await outcomeAt(client.peer)).bytes)).toBe(sha256(bytes));
    expect(listener).toHaveBeenCalledOnce();
  });

  test('one made with onread is read by the relay, and no longer by its callback', async () => {
    const client = await CONNECTIONS.node();
    const onread = { buffer: Buffer.alloc(1000), callback: vi.fn() };
    const { port } = (await echoServer()).address();
    const running = relay(client.near, closing(net.connect({ port, host: '127.0.0.1', onread })));
    const bytes = pattern(500_000);
    client.peer.end(bytes);
    expect(sha256((await outcomeAt(client.peer)).bytes)).toBe(sha256(bytes));
    expect(await running).toEqual({ sent: bytes.length, received: bytes.length });
    expect(onread.callback).not.toHaveBeenCalled();
  });

  test('an end that Node has already seen is passed on, whatever allowHalfOpen says', async () => {
    const client = await CONNECTIONS.node();
    client.peer.end('all of it');
    await until(() => client.near._readableState.ended);
    const running = relay(client.near, dial(await echoServer()));
    expect(await textAt(client.peer)).toBe('all of it');
    await running;
  });

  test('setEncoding is undone, a split character included', async () => {
    const client = await CONNECTIONS.node();
    client.near.setEncoding('utf8');
    const bytes = Buffer.concat([Buffer.from('é€'), Buffer.from([0xff, 0xfe])]);
    client.peer.write(bytes.subarray(0, 3));
    await until(() => client.near.readableLength === 1);
    void relay(client.near, dial(await echoServer()));
    client.peer.end(bytes.subarray(3));
    expect((await outcomeAt(client.peer)).bytes).toEqual(bytes);
  });

  test('bytes that setEncoding has spoilt are not passed on', async () => {
    const [client, upstream] = [await CONNECTIONS.node(), await CONNECTIONS.node()];
    client.near.setEncoding('utf8');
    client.peer.write(Buffer.from([0xff, 0x41]));
    await until(() => client.near.readableLength > 0);
    expect((await failureOf(relay(client.near, upstream.near))).message).toContain("setEncoding('utf8')");
    expect(await textAt(upstream.peer)).toBe('');
  });

  test("what a 'connect' listener writes goes before the client's bytes", async () => {
    const client = await CONNECTIONS.node();
    client.peer.end('body');
    const upstream = dial(await echoServer());
    const running = relay(client.near, upstream);
    upstream.once('connect', () => upstream.write('PROXY '));
    expect(await textAt(client.peer)).toBe('PROXY body');
    await running;
  });

  test('a refused connect rejects with its error and resets the client', async (t) => {
    emulatorLacks(t, 'wine', 'a reset on close');
    const client = await CONNECTIONS.node();
    const running = relay(client.near, net.connect(refusingAddress().port, '127.0.0.1'));
    const outcome = outcomeAt(client.peer);
    expect((await failureOf(running)).code).toBe('ECONNREFUSED');
    expect((await outcome).how).toBe('ECONNRESET');
  });

  test('a client that resets while the upstream connects ends both', async (t) => {
    emulatorLacks(t, 'wine', 'a reset on close');
    const client = await CONNECTIONS.node();
    const upstream = net.connect({ host: 'never.test', port: 1, lookup: () => {} });
    const running = relay(client.near, upstream);
    client.peer.write('early');
    reset(client);
    expect((await failureOf(running)).code).toBe('ECONNRESET');
    expect(upstream.destroyed).toBe(true);
  });

  test('its server counts it until the relay settles', async () => {
    const server = await listening();
    const { client, accepted } = await connectTo(server);
    const count = promisify(server.getConnections.bind(server));
    const running = relay(accepted, dial(await echoServer()));
    client.write('x');
    await once(client, 'data');
    expect(await count()).toBe(1);
    client.end();
    await running;
    expect(await count()).toBe(0);
  });

  test('destroy(error) rejects with that error', async () => {
    const [client, upstream] = [await CONNECTIONS.node(), await CONNECTIONS.node()];
    const running = relay(client.near, upstream.near);
    const error = new Error('mine');
    upstream.near.destroy(error);
    expect(await failureOf(running)).toBe(error);
  });

  test('a socket that has already failed rejects with its error, and the other is closed', async () => {
    const [client, upstream] = [await CONNECTIONS.node(), await CONNECTIONS.node()];
    const error = new Error('earlier');
    client.near.destroy(error);
    expect(await failureOf(relay(client.near, upstream.near))).toBe(error);
    expect(upstream.near.destroyed).toBe(true);
  });

  test('it tunnels an HTTP CONNECT', async () => {
    const echo = await echoServer();
    const proxy = await listening(http.createServer());
    proxy.on('connect', (request, socket, head) => {
      socket.write('HTTP/1.1 200 OK\r\n\r\n');
      socket.unshift(head);
      void relay(socket, dial(echo));
    });
    const client = dial(proxy).end('CONNECT a:1 HTTP/1.1\r\nHost: a\r\n\r\ninside');
    expect(await textAt(client)).toBe('HTTP/1.1 200 OK\r\n\r\ninside');
  });
});

test('a TLS upstream may still be shaking hands when the client ends', async () => {
  const { key, cert } = await certificate();
  const server = await listening(
    tls.createServer({ key, cert, allowHalfOpen: true }, (socket) =>
      socket.resume().on('end', () => socket.end('bye')),
    ),
  );
  const client = await CONNECTIONS.owned();
  client.peer.end();
  const running = relay(
    client.near,
    tls.connect({ host: '127.0.0.1', port: server.address().port, ca: cert }),
  );
  expect(await textAt(client.peer)).toBe('bye');
  await running;
});

test("a closed socket's number is not touched once another socket has it", async (t) => {
  needs(t, 'linuxHost');
  const [client, upstream] = [await CONNECTIONS.node(), await CONNECTIONS.node()];
  const listener = owned().bind('127.0.0.1:0').listen();
  const running = relay(client.near, upstream.near);
  const fd = descriptorOf(client.near);
  client.near.destroy();
  const successor = successorOf(fd);
  await Promise.all([failureOf(running), successor.connect(listener.localAddress())]);
  const buffer = Buffer.alloc(8);
  const receiving = successor.receive(buffer);
  await closing(await listener.accept()).send(Buffer.from('mine'));
  expect(await receiving).toEqual({ length: 4 });
});

describe('an OwnedSocket', () => {
  test('is waited for while it connects', async () => {
    const [client, upstream] = [await CONNECTIONS.owned(), owned()];
    void upstream.connect((await echoServer()).address());
    const running = relay(client.near, upstream);
    client.peer.end('early');
    expect(await textAt(client.peer)).toBe('early');
    expect(await running).toEqual({ sent: 5, received: 5 });
  });

  test('that is refused rejects the relay', async () => {
    const [client, upstream] = [await CONNECTIONS.owned(), owned()];
    void upstream.connect(refusingAddress());
    expect((await failureOf(relay(client.near, upstream))).code).toBe('ECONNREFUSED');
    expect([isClosed(client.near), isClosed(upstream)]).toEqual([true, true]);
  });

  test('finishes its waiting sends first, and refuses other waits', async () => {
    const [client, upstream] = [await CONNECTIONS.owned(), await CONNECTIONS.owned()];
    setOption(upstream.near, 'sendBufferSize', 65_536);
    const sends = Array.from({ length: 12 }, (_, index) => upstream.near.send(Buffer.alloc(1 << 20, index)));
    const receiving = failureOf(upstream.near.receive(Buffer.alloc(1)));
    const running = relay(client.near, upstream.near);
    client.peer.end('last');
    upstream.peer.end();
    expect((await receiving).code).toBe('EBADF');
    expect((await failureOf(upstream.near.send(Buffer.alloc(1)))).message).toContain('a relay has taken');
    const { bytes } = await outcomeAt(upstream.peer);
    const expected = (await Promise.all(sends)).map((count, index) => Buffer.alloc(count, index));
    expect(sha256(bytes)).toBe(sha256(Buffer.concat([...expected, Buffer.from('last')])));
    await running;
  });

  test('that resets after its half-close is noticed, though nothing reads it', async (t) => {
    needs(t, 'linux');
    const [client, upstream] = [await CONNECTIONS.owned(), await CONNECTIONS.owned()];
    const running = relay(client.near, upstream.near);
    await Promise.all([once(client.peer.end(), 'finish'), outcomeAt(upstream.peer)]);
    reset(client);
    expect((await failureOf(running)).code).toBe('ECONNRESET');
  });

  test('answers tcpInfo during the relay', async (t) => {
    emulatorLacks(t, 'gvisor', 'the counts in TCP_INFO');
    needs(t, 'linuxHost', 'tcpInfo');
    emulatorLacks(t, 'qemu', 'TCP_INFO');
    const client = await CONNECTIONS.owned();
    const running = relay(client.near, dial(await echoServer()));
    client.peer.write('12345');
    await once(client.peer, 'data');
    expect(getOption(client.near, 'tcpInfo')).toMatchObject({ state: 'established', bytesReceived: 5 });
    client.peer.end();
    await running;
  });
});

describe('limits', () => {
  test('idleTimeoutMs counts from the last byte either way', async () => {
    const [client, upstream] = [await CONNECTIONS.owned(), await CONNECTIONS.node()];
    vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout'] });
    onTestFinished(() => void vi.useRealTimers());
    const running = relay(client.near, upstream.near, { idleTimeoutMs: 400 });
    const failure = failureOf(running);
    async function expectOpenAfter(ms) {
      await vi.advanceTimersByTimeAsync(ms);
      expect([isClosed(client.near), isClosed(upstream.near)]).toEqual([false, false]);
    }
    for (const [from, to] of [
      [client, upstream],
      [upstream, client],
    ]) {
      await expectOpenAfter(399);
      from.peer.write('x');
      await once(to.peer, 'data');
    }
    await expectOpenAfter(399);
    vi.advanceTimersByTime(1);
    expect(await failure).toMatchObject({ code: 'ETIMEDOUT', message: expect.stringContaining('400 ms') });
    expect([running.sent, running.received]).toEqual([1, 1]);
    expect([isClosed(client.near), isClosed(upstream.near)]).toEqual([true, true]);
  });

  test('timeoutMs limits the whole relay', async () => {
    const [client, upstream] = [await CONNECTIONS.owned(), await CONNECTIONS.node()];
    expect((await failureOf(relay(client.near, upstream.near, { timeoutMs: 1 }))).code).toBe('ETIMEDOUT');
  });

  test('an abort before the call closes both, one that is connecting too', async () => {
    const [client, upstream] = [await CONNECTIONS.node(), owned()];
    void upstream.connect((await echoServer()).address());
    const running = relay(client.near, upstream, { signal: AbortSignal.abort('why') });
    expect(await failureOf(running)).toMatchObject({ name: 'AbortError', cause: 'why' });
    expect([isClosed(client.near), isClosed(upstream), running.sent]).toEqual([true, true, 0]);
  });

  test('many relays share a signal without a warning, and leave nothing on it', async () => {
    const onWarning = vi.fn();
    process.on('warning', onWarning);
    onTestFinished(() => void process.off('warning', onWarning));
    const [{ signal }, echo] = [new AbortController(), await echoServer()];
    const clients = await Promise.all(Array.from({ length: 12 }, CONNECTIONS.owned));
    const relays = clients.map(({ near }) => relay(near, dial(echo), { signal }));
    for (const { peer } of clients) peer.end();
    await Promise.all(relays);
    expect(getEventListeners(signal, 'abort')).toEqual([]);
    expect(onWarning).not.toHaveBeenCalled();
  });
});

test('bad arguments reject, and leave the sockets as they were', async () => {
  const [client, upstream] = [await CONNECTIONS.node(), await CONNECTIONS.owned()];
  const [a, b] = [client.near, upstream.near];
  const codeOf = async (...args) => (await failureOf(relay(...args))).code;
  expect(await codeOf(a, 5)).toBe('ERR_INVALID_ARG_TYPE');
  expect(await codeOf(a, a)).toBe('ERR_INVALID_ARG_VALUE');
  expect(await codeOf(a, owned('ipv4', 'datagram'))).toBe('EPROTOTYPE');
  expect(await codeOf(a, owned().bind('127.0.0.1:0').listen())).toBe('EINVAL');
  expect(await codeOf(a, b, { idleTimeoutMs: 0 })).toBe('ERR_OUT_OF_RANGE');
  expect(await codeOf(a, b, { idleTimeout: 5 })).toBe('ERR_INVALID_ARG_VALUE');
  expect(await codeOf(a, b, { signal: {} })).toBe('ERR_INVALID_ARG_TYPE');
  const running = relay(a, b);
  expect((await failureOf(relay(a, owned()))).message).toBe('client already belongs to a relay');
  expect((await failureOf(relay(owned(), b))).message).toBe('upstream already belongs to a relay');
  client.peer.end('still fine');
  upstream.peer.end();
  expect(await textAt(upstream.peer)).toBe('still fine');
  await running;
});

test('a socket that never began to connect is EBADF', async () => {
  const { near } = await CONNECTIONS.owned();
  expect((await failureOf(relay(near, new net.Socket()))).code).toBe('EBADF');
  expect(isClosed(near)).toBe(true);
});
