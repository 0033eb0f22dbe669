import dgram from 'node:dgram';
import { once } from 'node:events';
import { existsSync, statSync } from 'node:fs';
import http from 'node:http';
import net from 'node:net';
import { getOption, prepare, setOption, tcp, udp } from 'sockwright';
import { describe, expect, test } from 'vitest';
import { emulatorLacks, needs } from '../support/needs.js';
import { runProgram, saveProgram, socketPath } from '../support/programs.js';
import { boundUdp, closing, connectTo, descriptorCount, listening, owned } from '../support/sockets.js';
import { closed, errorOf } from '../support/waiting.js';
import { backlogsAt, rawInt } from '../support/witness.js';
import { expectPrepared, OPTIONS, REFUSED } from './support.js';

const host = '127.0.0.1';

describe('a prepared server', () => {
  const prepared = (options, server = net.createServer()) => closing(prepare(server, options));

  test('gives its options to each connection, over those of createServer', async () => {
    const settings = { keepAlive: true, keepAliveInitialDelay: 60_000, noDelay: true };
    const server = await listening(prepared({ ...OPTIONS, noDelay: false }, http.createServer(settings)));
    for (let round = 0; round < 2; round++) {
      const { accepted } = await connectTo(server);
      // Other systems need not pass ttl on.
      if (process.platform === 'linux') expectPrepared([accepted]);
      expect(getOption(accepted, 'keepAlive')).toBe(true);
      expect(getOption(accepted, 'noDelay')).toBe(false);
    }
  });

  test('gives them what a function set, too', async () => {
    const server = prepared((fd) => setOption(fd, 'noDelay', false), http.createServer({ noDelay: true }));
    expect(getOption((await connectTo(await listening(server))).accepted, 'noDelay')).toBe(false);
  });

  test('shares a port', async (t) => {
    needs(t, 'posix');
    const { port } = (await listening(prepared({ reusePort: true }))).address();
    await once(prepared({ reusePort: true }).listen(port, host), 'listening');
    const error = await errorOf(prepared({}).listen(port, host));
    expect(error).toMatchObject({ code: 'EADDRINUSE', address: host, port });
  });

  test.for([
    ['nothing', () => []],
    ['a callback', (done) => [done]],
    ['a port', (done) => [0, done]],
    ['a port as text, and a host', (done) => ['0', host, done]],
    ['null and a host name', (done) => [null, 'localhost', done]],
    ['an object', (done) => [{ port: 0, host }, done]],
    ['an object with an undefined port', (done) => [{ port: undefined }, done]],
  ])('listens where a plain one does, given %s', async ([, argumentsWith]) => {
    async function outcome(server) {
      let calls = 0;
      const isAtOnce =
        closing(server)
          .listen(...argumentsWith(() => calls++))
          .address() !== null;
      await once(server, 'listening');
      return { ...server.address(), port: 0, isAtOnce, calls };
    }
    const server = prepared({ ttl: 9 });
    expect(await outcome(server)).toEqual(await outcome(net.createServer()));
    expect(getOption(server, 'ttl')).toBe(9);
  });

  test('keeps the backlog that it is given', async (t) => {
    needs(t, 'linux', 'ss');
    for (const [args, limit] of [
      [[0, 7], 7],
      [[0, host, 8], 8],
      [[{ port: 0, backlog: 9 }], 9],
      [[0], 511],
    ]) {
      const server = prepared({ ttl: 9 }).listen(...args);
      await once(server, 'listening');
      expect(backlogsAt(server.address())).toEqual([limit]);
    }
  });

  test('leaves bad arguments for Node to refuse', () => {
    expect(() => prepared({}).listen(65_536)).toThrow(
      expect.objectContaining({ code: 'ERR_SOCKET_BAD_PORT' }),
    );
    expect(() => prepared({}).listen({})).toThrow(expect.objectContaining({ code: 'ERR_INVALID_ARG_VALUE' }));
  });

  test("has Node's defaults and listen's options, under its own", async (t) => {
    needs(t, 'posix', 'ipv6');
    async function settingsOf(options, listenOptions) {
      const server = prepared(options).listen({ port: 0, host: '::', ...listenOptions });
      await once(server, 'listening');
      return [getOption(server, 'reuseAddress'), getOption(server, 'ipv6Only')];
    }
    expect(await settingsOf({}, {})).toEqual([true, false]);
    expect(await settingsOf({}, { ipv6Only: true })).toEqual([true, true]);
    expect(await settingsOf({ reuseAddress: false, ipv6Only: true }, {})).toEqual([false, true]);
    expect(await settingsOf({ ipv6Only: false }, { ipv6Only: true })).toEqual([true, false]);
  });

  test('gets its options each time that it listens, with any that were added', async () => {
    const server = await listening(prepared({ ttl: 9 }));
    await closed(server.close());
    await listening(prepare(server, { noDelay: true }));
    expect(getOption(server, 'ttl')).toBe(9);
    expect(getOption((await connectTo(server)).accepted, 'noDelay')).toBe(true);
    expect(server.listenerCount('connection')).toBe(1);
  });

  test('reports a refusal as its error, and can then listen elsewhere', async (t) => {
    needs(t, 'ipv6');
    const server = prepared({ ipv6Only: true });
    expect(await errorOf(server.listen(0, host))).toMatchObject(REFUSED);
    expect(server.listening).toBe(false);
    expect(getOption(await listening(server, '::1'), 'ipv6Only')).toBe(true);
  });

  test('leaves no descriptor after a refusal', async (t) => {
    needs(t, 'linux');
    const before = descriptorCount();
    const error = await errorOf(prepared({ bindToDevice: 'nope0' }).listen(0));
    expect(error).toMatchObject({ code: 'ENODEV', option: 'bindToDevice' });
    expect(descriptorCount()).toBeLessThanOrEqual(before);
  });

  test('closes when its signal is aborted', async () => {
    const controller = new AbortController();
    const server = prepared({ ttl: 9 }).listen({ port: 0, host, signal: controller.signal });
    await once(server, 'listening');
    controller.abort();
    await closed(server);
    expect(server.listening).toBe(false);
  });

  test('sets its options on a socket that it is given', async () => {
    const server = await tcp()
      .noDelay()
      .bind('127.0.0.1:0')
      .listen(prepared({ ttl: 9, keepAlive: true }));
    const { accepted } = await connectTo(server);
    expect(getOption(server, 'ttl')).toBe(9);
    expect([getOption(accepted, 'keepAlive'), getOption(accepted, 'noDelay')]).toEqual([true, true]);
  });

  test('fails if the socket that it is given refuses them', async (t) => {
    needs(t, 'posix');
    const server = prepared({ ipv6Only: true }).listen({ fd: owned().bind('127.0.0.1:0').release() });
    expect(await errorOf(server)).toMatchObject(REFUSED);
    expect(server.listening).toBe(false);
  });

  test('may be a Unix one, whose file goes when it closes', async (t) => {
    needs(t, 'posix');
    const path = socketPath();
    const misfit = await errorOf(prepared({ reusePort: true }).listen(path));
    expect([misfit.code, existsSync(path)]).toEqual(['ENOPROTOOPT', false]);
    const server = prepared({ lingerMs: 0 }).listen({ path, writableAll: true });
    await once(server, 'listening');
    expect([server.address(), statSync(path).mode & 0o2, getOption(server, 'lingerMs')]).toEqual([
      path,
      0o2,
      0,
    ]);
    expect((await errorOf(prepared({}).listen(path))).code).toBe('EADDRINUSE');
    await connectTo(server);
    server.close();
    expect(existsSync(path)).toBe(false);
  });

  test("may have an abstract name, at which Node's own client finds it", async (t) => {
    needs(t, 'linux');
    const server = prepared({ lingerMs: 0 }).listen(`\0sockwright-prepared-${process.pid}`);
    await once(server, 'listening');
    expect(getOption((await connectTo(server)).accepted, 'socketFamily')).toBe('unix');
  });
});

describe('a prepared dgram.Socket', () => {
  const prepared = (options, type = 'udp4') => closing(prepare(dgram.createSocket(type), options));
  const bound = async (socket, ...args) => (await once(socket.bind(...args), 'listening'), socket);

  test('shares a port, which without the option it does not', async (t) => {
    needs(t, 'posix');
    const { port } = (await bound(prepared({ reusePort: true }), 0, host)).address();
    await bound(prepared({ reusePort: true }), { port, address: host });
    const unshared = prepared({ ttl: 9 });
    expect((await errorOf(unshared.bind(port, host))).code).toBe('EADDRINUSE');
    await bound(unshared, 0, host);
    expect(['ttl', 'reuseAddress', 'reusePort'].map((name) => getOption(unshared, name))).toEqual([
      9,
      false,
      false,
    ]);
  });

  test('on port 0 joins no one else', async (t) => {
    needs(t, 'netns', 'reusePort');
    const ports = await runProgram(
      `fs.writeFileSync('/proc/sys/net/ipv4/ip_local_port_range', '40000 40019');
       const sockets = Array.from({ length: 20 }, () => sw.prepare(dgram.createSocket('udp4'), { reusePort: true }));
       await Promise.all(sockets.map((socket) => once(socket.bind(0, '127.0.0.1'), 'listening')));
       report(sockets.map((socket) => socket.unref().address().port));`,
      { netns: true },
    );
    expect(new Set(ports).size).toBe(20);
  });

  test('gets its options when send or connect binds it', async () => {
    const receiver = closing(await udp().bind('127.0.0.1:0').open());
    const [sender, connector] = [prepared({ ttl: 9 }), prepared({ ttl: 9 })];
    sender.send('hello', receiver.address().port, host);
    expect(String((await once(receiver, 'message'))[0])).toBe('hello');
    connector.connect(receiver.address().port, host);
    await once(connector, 'connect');
    expect([getOption(sender, 'ttl'), getOption(connector, 'ttl')]).toEqual([9, 9]);
  });

  test("wins over createSocket's options and Node's setters, which otherwise apply", async (t) => {
    needs(t, 'linux', 'python3');
    const asked = { type: 'udp4', reuseAddr: true, recvBufferSize: 30_000, sendBufferSize: 30_000 };
    const named = { reuseAddress: false, receiveBufferSize: 4096, ttl: 9 };
    const socket = await bound(prepared(named, asked), 0, host);
    socket.setRecvBufferSize(20_000);
    socket.setTTL(5);
    socket.setBroadcast(true);
    const raw = ['SO_REUSEADDR', 'SO_RCVBUF', 'SO_SNDBUF', 'SO_BROADCAST'].map((name) =>
      rawInt(socket, 'SOL_SOCKET', name),
    );
    expect([...raw, getOption(socket, 'ttl')]).toEqual([0, 8192, 60_000, 1, 9]);
    expect(getOption(await bound(prepared({}, asked), 0, host), 'reuseAddress')).toBe(true);
  });

  test('is an IPv6 socket to Node, and dual-stack unless told otherwise', async (t) => {
    needs(t, 'ipv6');
    const socket = await bound(prepared({ ipv6Only: true }, 'udp6'), 0, '::');
    socket.setMulticastTTL(5);
    expect([getOption(socket, 'ipv6Only'), getOption(socket, 'multicastTtl')]).toEqual([true, 5]);
    expect(getOption(await bound(prepared({}, 'udp6'), 0, '::'), 'ipv6Only')).toBe(false);
  });

  test('reports a refusal as its error, and leaves no descriptor', async (t) => {
    needs(t, 'linux');
    emulatorLacks(t, 'qemu', 'a way to read a string option');
    const socket = prepared({ bindToDevice: 'nope0' });
    const refusal = { name: 'SocketError', code: 'ENODEV', option: 'bindToDevice' };
    const before = descriptorCount();
    expect(await errorOf(socket.bind(0, host))).toMatchObject(refusal);
    if (socket.bindSync)
      expect(() => socket.bindSync({ address: host })).toThrow(expect.objectContaining(refusal));
    expect(descriptorCount()).toBeLessThanOrEqual(before);
    expect(getOption(await bound(prepare(socket, { bindToDevice: 'lo' }), 0, host), 'bindToDevice')).toBe(
      'lo',
    );
  });

  test('sets its options on a socket that it is given', async (t) => {
    needs(t, 'posix');
    const socket = prepared({ ttl: 9 }).bind({ fd: boundUdp().release() });
    expect(getOption(socket, 'ttl')).toBe(9);
  });

  test('is refused at once with an option that does not fit, or once it is closed', () => {
    const code = (expected) => expect.objectContaining({ code: expected });
    expect(() => prepare(closing(dgram.createSocket('udp4')), { noDelay: true })).toThrow(
      code('ENOPROTOOPT'),
    );
    expect(() => prepare(closing(dgram.createSocket('udp4')), { ipv6Only: true })).toThrow(
      code('ENOPROTOOPT'),
    );
    expect(() => prepare(dgram.createSocket('udp4').close(), {})).toThrow(code('EBADF'));
  });
});

test('in a cluster worker, prepared and scoped sockets have descriptors, and the primary hears of each', async (t) => {
  needs(t, 'balancing');
  const result = await runProgram(`
    import cluster from 'node:cluster';
    if (cluster.isPrimary) {
      const worker = cluster.fork();
      let shared = 0;
      worker.on('listening', () => shared++);
      const [ttls] = await once(worker, 'message');
      report({ ttls, shared });
      worker.kill();
    } else {
      const sockets = [
        sw.prepare(http.createServer(), { ttl: 7 }).listen(0, '127.0.0.1'),
        await sw.withSocketOptions({ listen: { ttl: 8 } }, () => net.createServer().listen(0, 'localhost')),
        sw.prepare(dgram.createSocket('udp4'), { ttl: 9 }).bind(0, '127.0.0.1'),
      ];
      await Promise.all(sockets.map((socket) => socket.listening || once(socket, 'listening')));
      await once(net.createServer().listen(0, '127.0.0.1'), 'listening');
      process.send(sockets.map((socket) => sw.getOption(socket, 'ttl')));
    }
  `);
  expect(result).toEqual({ ttls: [7, 8, 9], shared: 4 });
});

test("under a supervisor, a prepared reusePort listener gets its slot's socket, which outlasts a reload", async (t) => {
  needs(t, 'linux');
  emulatorLacks(t, 'qemu', 'SO_COOKIE');
  const script = saveProgram(`
    import net from 'node:net';
    import { getOption, prepare } from 'sockwright';
    const server = net.createServer({ noDelay: true }, (socket) => {
      const [cookie, ttl] = [String(getOption(server, 'socketCookie')), getOption(server, 'ttl')];
      socket.end(JSON.stringify({ pid: process.pid, cookie, ttl, noDelay: getOption(socket, 'noDelay') }));
    });
    prepare(server, { reusePort: true, ttl: 9, noDelay: false }).listen(process.argv[2], '127.0.0.1');
  `);
  const [first, second] = await runProgram(`
    // Bound, with reuseAddress, but not listening: that keeps the port for the supervisor.
    const { port } = (await sw.tcp().reuseAddress().bind('127.0.0.1:0').create()).localAddress();
    const supervisor = await sw.supervise({ script: ${JSON.stringify(script)}, args: [String(port)], workers: 1 });
    const ask = async () => JSON.parse((await net.connect(port, '127.0.0.1').toArray()).join(''));
    const first = await ask();
    await supervisor.reload();
    report([first, await ask()]);
    await supervisor.stop();
  `);
  expect(first).toMatchObject({ ttl: 9, noDelay: false });
  expect(second.pid).not.toBe(first.pid);
  expect(second).toEqual({ ...first, pid: second.pid });
});

test('it all works in a worker thread', async () => {
  const ttls = await runProgram(`
    import { isMainThread, parentPort, Worker } from 'node:worker_threads';
    if (isMainThread) {
      const worker = new Worker(new URL(import.meta.url));
      report((await once(worker, 'message'))[0]);
      await worker.terminate();
    } else {
      const server = sw.prepare(net.createServer(), { ttl: 7 }).listen(0, '127.0.0.1');
      const datagrams = sw.prepare(dgram.createSocket('udp4'), { ttl: 8 }).bind(0, '127.0.0.1');
      await Promise.all([once(server, 'listening'), once(datagrams, 'listening')]);
      const socket = await sw.withSocketOptions({ connect: { ttl: 9 } }, () => net.connect(server.address().port, '127.0.0.1'));
      await once(socket, 'connect');
      parentPort.postMessage([server, datagrams, socket].map((each) => sw.getOption(each, 'ttl')));
    }
  `);
  expect(ttls).toEqual([7, 8, 9]);
});
