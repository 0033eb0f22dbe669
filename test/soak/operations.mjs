// What the soak does. Each operation checks its own result, and gives `own` whatever it opens.
import assert from 'node:assert/strict';
import { once } from 'node:events';
import { closeSync, openSync, readlinkSync, readSync } from 'node:fs';
import net from 'node:net';
import { PassThrough } from 'node:stream';
import { setTimeout as delay } from 'node:timers/promises';
import { isMainThread, threadId } from 'node:worker_threads';
import * as sw from 'sockwright';

const loopback = sw.tcp().bind('127.0.0.1:0');
const ignore = () => {};

/** Aborts after a random number of ticks or milliseconds, so that every step of a call gets its turn. */
function soon({ pick, below }) {
  const controller = new AbortController();
  const afterTicks = async () => {
    for (let ticks = below(40); ticks > 0; ticks--) await undefined;
  };
  pick([afterTicks, () => delay(below(3))])().then(() => controller.abort());
  return { signal: controller.signal };
}

const orCode = (promise, ...codes) =>
  promise.catch((error) => (codes.includes(error.code) ? undefined : Promise.reject(error)));

async function connection({ own }) {
  const listener = own(await loopback.create()).listen();
  const client = own(await sw.tcp().noDelay().create());
  await client.connect(listener.localAddress());
  const accepted = own(await listener.accept());
  listener.close();
  return [client, accepted];
}

async function sendAll(socket, bytes) {
  await socket.sendAll(bytes);
  socket.shutdown('write');
}

async function receiveAll(socket) {
  const [chunks, buffer] = [[], Buffer.alloc(1 << 16)];
  for (let length; ({ length } = await socket.receive(buffer)).length > 0;)
    chunks.push(Buffer.from(buffer.subarray(0, length)));
  return Buffer.concat(chunks);
}

async function relayed(context, options) {
  const [[near, client], [upstream, far]] = [await connection(context), await connection(context)];
  const ends = [client, upstream].map((end) => (context.below(2) ? context.own(end.toStream()) : end));
  return { near, far, ends, running: sw.relay(...ends, options) };
}

/** Like `Promise.all`, but it leaves nothing running behind a failure. */
async function all(context, ...promises) {
  promises.forEach((promise) => promise.catch(context.closeAll));
  await Promise.allSettled(promises);
  return Promise.all(promises);
}

/** Any large file will do. */
function openFile({ own }) {
  const fd = openSync(process.execPath);
  own({ close: () => closeSync(fd) });
  return fd;
}

export const OPERATIONS = {
  async 'listen and connect'({ own, bytes }) {
    const greeting = bytes(100);
    const server = own(net.createServer((socket) => socket.on('error', ignore).end(greeting)));
    await loopback.reusePort().keepAlive().priority(2).listen(server);
    const socket = own(await sw.tcp().userTimeoutMs(60_000).connect(server.address()));
    assert(Buffer.concat(await socket.toArray()).equals(greeting));
    await sw.drain(server);
  },

  async 'connect to a list'(context) {
    const { own } = context;
    const refusing = own(await loopback.create()).localAddress();
    const { port } = own(await loopback.create())
      .listen()
      .localAddress();
    const lookup = (_name, _options, done) => done(null, '127.0.0.1', 4);
    const socket = await orCode(
      sw
        .tcp()
        .connectOwned([refusing, `backend:${port}`], { lookup, ...(context.below(2) && soon(context)) }),
      'ABORT_ERR',
    );
    if (own(socket)) assert.equal(socket.remoteAddress().port, port);
  },

  async 'open in a namespace'({ own }) {
    const home = readlinkSync('/proc/thread-self/ns/net');
    try {
      // Without the privilege, this is the refusal.
      const socket = own(await orCode(sw.udp().namespace('/proc/self/ns/net').create(), 'EPERM'));
      if (socket) sw.setOption(socket, 'multicastInterface', '127.0.0.1');
      else own(await loopback.create());
    } finally {
      assert.equal(readlinkSync('/proc/thread-self/ns/net'), home);
    }
  },

  async 'relay a Duplex'(context) {
    const [near, client] = await connection(context);
    const bytes = context.bytes(50_000);
    const [, , echo] = await all(
      context,
      sw.relay(client, new PassThrough()),
      sendAll(near, bytes),
      receiveAll(near),
    );
    assert(echo.equals(bytes));
  },

  async 'drain an accept queue'({ own }) {
    const listener = own(await loopback.listenOwned());
    own(await sw.tcp().connectOwned(listener.localAddress()));
    const draining = sw.drain(listener, { timeoutMs: 5000 });
    for await (const client of listener.connections()) client.close();
    await draining;
  },

  async 'abort a build'(context) {
    const { own, pick } = context;
    const address = own(await loopback.create())
      .listen()
      .localAddress();
    const build = pick([
      (options) => sw.tcp().connect(address, options),
      (options) => sw.tcp().connect(`localhost:${address.port}`, options),
      (options) => loopback.listen(options),
      (options) => sw.udp().reusePort().bind('127.0.0.1:0').open(options),
    ]);
    own(await orCode(build(soon(context)), 'ABORT_ERR'));
  },

  async 'abort or close under a wait'(context) {
    const [near] = sw.socketPair().map(context.own);
    const waits = [near.receive(Buffer.alloc(1), soon(context)), near.receive(Buffer.alloc(1))];
    const ended = waits.map((wait) => orCode(wait.then(assert.fail), 'ABORT_ERR', 'EBADF'));
    await all(
      context,
      ...ended,
      delay(context.below(2)).then(() => near.close()),
    );
  },

  async 'drop a socket'({ own }) {
    own(await loopback.lingerMs(1000).create()).duplicate();
  },

  async 'prepare a socket'({ own }) {
    const listener = own(await loopback.create()).listen();
    const socket = own(sw.prepare(new net.Socket(), { ttl: 9 }));
    await once(socket.connect(listener.localAddress().port, '127.0.0.1'), 'connect');
    assert.equal(sw.getOption(socket, 'ttl'), 9);
  },

  async 'steer a group'({ own, below }) {
    const [group, slot] = [own(await loopback.group(2)), below(2)];
    group.steer({ by: 'weight', weights: [1 - slot, slot] });
    own(await sw.tcp().connect(group.address()));
    own(await own(group.duplicate(slot)).accept());
  },

  async 'relay to the end'(context) {
    const { near, far, running } = await relayed(context);
    const [up, down] = [context.bytes(400_000), context.bytes(400_000)];
    const [counts, gotUp, gotDown] = await all(
      context,
      running,
      receiveAll(far),
      receiveAll(near),
      sendAll(near, up),
      sendAll(far, down),
    );
    assert(gotUp.equals(up) && gotDown.equals(down));
    assert.deepEqual(counts, { sent: up.length, received: down.length });
  },

  async 'detach a relay'(context) {
    const { near, far, ends, running } = await relayed(context);
    const up = context.bytes(400_000);
    async function relayAgain() {
      if (await orCode(running.detach(soon(context)), 'ABORT_ERR')) await sw.relay(...ends);
    }
    const [got] = await all(
      context,
      receiveAll(far).finally(() => far.close()),
      running,
      relayAgain(),
      sendAll(near, up),
    );
    assert(got.equals(up));
  },

  async 'read a PROXY header'(context) {
    const [near, far] = await connection(context);
    await sendAll(near, sw.proxyHeader(near, { version: 1 + context.below(2) }));
    assert.deepEqual((await sw.readProxyHeader(far)).destination, near.localAddress());
  },

  async 'accept a proxy'({ own, below }) {
    const server = own(net.createServer({ pauseOnConnect: below(2) === 0 }));
    await loopback.listen(sw.acceptProxy(server, { from: ['127.0.0.1'] }));
    const near = own(await sw.tcp().noDelay().connectOwned(server.address()));
    const addresses = { source: '192.0.2.1:1', destination: '192.0.2.2:2' };
    const header = sw.proxyHeader(addresses, { version: 1 + below(2) });
    const [cut, isComplete] = [1 + below(header.length - 1), below(4) > 0];
    const outcome = new Promise((resolve) => {
      server.once('proxyError', resolve);
      server.once('connection', (socket) => (resolve(socket.remoteAddress), socket.destroy()));
    });
    await near.send(header.subarray(0, cut));
    await delay(below(2));
    await sendAll(near, header.subarray(cut, isComplete ? undefined : cut));
    const closed = near.receive(Buffer.alloc(1)).then(() => assert.fail('It was closed without an event'));
    const result = await Promise.race([outcome, closed]);
    if (result instanceof Error && result.code !== 'EPROTO') throw result;
    assert.equal(result.code ?? result, isComplete ? '192.0.2.1' : 'EPROTO');
  },

  async 'cut a relay short'(context) {
    const isReset = context.below(2);
    const { near, far, running } = await relayed(context, isReset ? undefined : soon(context));
    const sending = sendAll(near, context.bytes(2_000_000)).catch(ignore);
    const resetting = delay(context.below(3)).then(
      () => isReset && (sw.setOption(far, 'lingerMs', 0), far.close()),
    );
    await all(context, orCode(running.then(assert.fail), 'ABORT_ERR', 'ECONNRESET', 'EPIPE'), resetting);
    near.close();
    await sending;
  },

  async 'pass descriptors'(context) {
    const { own, below } = context;
    const [from, to] = sw.socketPair().map(own);
    const passed = [];
    // Of several that a worker is receiving just as it is terminated, all but the first may stay open: a documented limit.
    for (let count = isMainThread ? 1 + below(4) : 1; count > 0; count--)
      passed.push(own(await loopback.create()));
    await sw.sendDescriptors(from, passed, Buffer.from('x'));
    // Sometimes they are left in flight, for the close of the channel to free.
    if (below(4) === 0) return;
    const { sockets } = await sw.receiveDescriptors(to);
    const cookies = (list) => list.map((socket) => sw.getOption(socket, 'socketCookie'));
    assert.deepEqual(cookies(sockets.map(own)), cookies(passed));
  },

  async 'send a batch'({ own, below, bytes }) {
    const receiver = own(await sw.udp().bind('127.0.0.1:0').create());
    const sender = own(await sw.udp().connect(receiver.localAddress()));
    const [sent, received] = [Array.from({ length: 1 + below(20) }, () => bytes(200)), []];
    await sw.sendBatch(sender, sent);
    for await (const batch of sw.receiveBatches(receiver)) {
      if (received.push(...batch.map(({ data }) => Buffer.from(data))) >= sent.length) break;
    }
    assert.deepEqual(received, sent);
  },

  async 'answer a datagram'({ own, bytes }) {
    const server = own(await sw.udp().receivePacketInfo().bind('127.0.0.1:0').create());
    const client = own(await sw.udp().connectOwned(server.localAddress()));
    const [payload, room] = [bytes(200), Buffer.alloc(300)];
    const addresses = { source: client.localAddress(), destination: server.localAddress() };
    await client.sendAll([sw.proxyHeader(addresses, { type: 'datagram' }), payload]);
    const got = await server.receive(room);
    const { header, length } = sw.parseProxyHeader(room.subarray(0, got.length));
    assert.deepEqual([header.source, got.replyFrom], [got.from, addresses.destination]);
    const data = room.subarray(length, got.length);
    const route = { to: got.from, from: got.replyFrom, interface: got.interface };
    await server.send(data, route);
    const failures = [];
    const batch = [
      { data, to: '127.0.0.1:0' },
      { data: Buffer.alloc(70_000), ...route },
      { data, ...route },
    ];
    await sw.sendBatch(server, batch, { onError: (error, index) => (failures[index] = error) });
    if (failures[2]) throw failures[2];
    assert.deepEqual(Object.keys(failures), ['0', '1']);
    for (let count = 0; count < 2; count++)
      assert.deepEqual(room.subarray(0, (await client.receive(room)).length), payload);
  },

  async 'peek, and wait for a count'(context) {
    const [near, far] = await connection(context);
    const chunks = [context.bytes(100), context.bytes(5000), context.bytes(5000)];
    const whole = Buffer.concat(chunks);
    const [seen, taken, atLeast] = [Buffer.alloc(whole.length), Buffer.alloc(whole.length), whole.length];
    await all(
      context,
      far.receive(seen, { peek: true, atLeast }),
      far.receive(taken, { atLeast }),
      near
        .sendAll(chunks[0])
        .then(() => delay(1))
        .then(() => near.sendAll(chunks.slice(1))),
    );
    assert(seen.equals(whole) && taken.equals(whole));
  },

  async 'send a file'(context) {
    const [[near, far], fd] = [await connection(context), openFile(context)];
    const [offset, length] = [context.below(10_000), context.below(1_500_000)];
    const sending = near
      .sendFile(fd, { offset, length, ...(context.below(2) && soon(context)) })
      .catch((error) => (error.code === 'ABORT_ERR' ? error.sent : Promise.reject(error)));
    const [sent, got] = await all(
      context,
      sending.then((count) => (near.shutdown('write'), count)),
      receiveAll(far),
    );
    const expected = Buffer.alloc(sent);
    readSync(fd, expected, 0, sent, offset);
    assert(got.equals(expected));
  },

  async 'send messages'(context) {
    const [near, far] = await connection(context);
    const [buffer, flags] = [Buffer.alloc(1), sw.constants.MSG_OOB];
    await all(context, far.receiveMessage(buffer, { flags }), near.sendMessage(Buffer.from('!'), { flags }));
    assert.equal(String(buffer), '!');
    const socket = context.own(await sw.udp().receiveTtl().bind('127.0.0.1:0').create());
    const ttl = 1 + context.below(255);
    await socket.sendMessage(buffer, { to: socket.localAddress(), ttl });
    assert.equal((await socket.receiveMessage(buffer)).control[0].data.readInt32LE(), ttl);
  },

  async 'read a queued error'(context) {
    // A socket that is connected to itself refuses everyone else.
    const deaf = context.own(await sw.udp().bind('127.0.0.1:0').create());
    await deaf.connect(deaf.localAddress());
    const socket = context.own(await sw.udp().receiveErrors().connectOwned(deaf.localAddress()));
    const data = context.bytes(200);
    const [error] = await all(context, socket.receiveError(), socket.send(data));
    assert.deepEqual([error.code, error.data], ['ECONNREFUSED', data]);
  },

  async 'open the rarer kinds'({ own, below }) {
    const byNumber = own(sw.OwnedSocket.create({ family: sw.constants.AF_INET, type: 'datagram' }));
    await byNumber.connect(byNumber.bind('127.0.0.1:0').localAddress());
    assert.deepEqual(byNumber.remoteAddress(), byNumber.localAddress());
    const [packets, name] = [
      sw.unix({ type: 'seqpacket' }),
      `\0soak-${process.pid}-${threadId}-${below(2 ** 30)}`,
    ];
    const listener = own(await packets.bind(name).listenOwned());
    own(await packets.connectOwned(name));
    assert.equal(sw.getOption(own(await listener.accept()), 'socketType'), 'seqpacket');
    own(await orCode(loopback.multipath().listenOwned(), 'ENOTSUP'));
  },
};
