// Each name that `supports` claims is used once for real, and each that it denies is ENOTSUP.
import assert from 'node:assert/strict';
import { spawnSync } from 'node:child_process';
import { once } from 'node:events';
import net from 'node:net';
import process from 'node:process';
import * as sw from 'sockwright';
import { FEATURE_CHECKS } from './features.mjs';
import { create, listening, LOOPBACK, sockets, textOf } from './support.mjs';

const held = (socket) => (sockets.push(socket), socket);
const boundDatagram = () => create('datagram').bind(`${LOOPBACK}:0`);
const runOf = (name) => FEATURE_CHECKS[name].run;

async function sendLater(to) {
  await new Promise((resolve) => setImmediate(resolve));
  await create('datagram').send(Buffer.from('hello'), { to });
}

const USES = {
  async balancing() {
    const named = (name, port) =>
      sw
        .tcp()
        .reusePort()
        .bind({ host: LOOPBACK, port })
        .listen(net.createServer((socket) => socket.end(name)));
    const { port } = (await named('a', 0)).address();
    await named('b', port);
    const names = new Set();
    for (let count = 0; count < 40; count++) names.add(await textOf(net.connect(port, LOOPBACK)));
    assert.equal(names.size, 2);
  },
  steering: runOf('a steered group'),
  async waiting() {
    const socket = boundDatagram();
    const [{ length }] = await Promise.all([
      socket.receive(Buffer.alloc(8)),
      sendLater(socket.localAddress()),
    ]);
    assert.equal(length, 5);
  },
  async prepare() {
    assert.equal(sw.getOption(await listening(sw.prepare(net.createServer(), { ttl: 9 })), 'ttl'), 9);
  },
  supervisor: runOf('supervise'),
  async unixSockets() {
    const [left, right] = sw.socketPair().map(held);
    await left.send(Buffer.from('hello'));
    assert.equal((await right.receive(Buffer.alloc(8))).length, 5);
  },
  descriptorPassing: runOf('passing a descriptor'),
  splice: runOf('a relay between OwnedSockets'),
  batches: runOf('a receiveBatches that has to wait'),
  async ipv6() {
    const server = await sw.tcp().bind('[::1]:0').listen();
    const [[socket]] = await Promise.all([
      once(server, 'connection'),
      net.connect(server.address().port, '::1'),
    ]);
    assert.equal(socket.remoteAddress, '::1');
  },
  async filters() {
    const socket = boundDatagram();
    // This program keeps the UDP header and one byte.
    sw.attachFilter(socket, [{ code: 0x06, jt: 0, jf: 0, k: 9 }]);
    await sendLater(socket.localAddress());
    assert.equal((await socket.receive(Buffer.alloc(8))).length, 1);
  },
  async multipath() {
    const socket = held(await sw.tcp().multipath().create());
    const { SOL_SOCKET, SO_PROTOCOL, IPPROTO_MPTCP } = sw.constants;
    assert.equal(sw.getRawOption(socket, SOL_SOCKET, SO_PROTOCOL, 4).readInt32LE(), IPPROTO_MPTCP);
  },
  namespaces: async () => held(await sw.tcp().namespace('/proc/self/ns/net').bind(`${LOOPBACK}:0`).create()),
  async errorQueue() {
    const [socket, gone] = [boundDatagram(), boundDatagram()];
    const to = gone.localAddress();
    gone.close();
    if (sw.supports('receiveErrors')) sw.setOption(socket, 'receiveErrors', true);
    const [error] = await Promise.all([socket.receiveError(), socket.send(Buffer.from('x'), { to })]);
    assert.equal(error.code, 'ECONNREFUSED');
  },
  inspect() {
    const { port } = boundDatagram().localAddress();
    const command = ['dist/cli.cjs', 'inspect', `${process.pid}`, '--json', '--port', `${port}`];
    const run = process.versions.deno ? ['run', '--allow-all'] : [];
    const { stdout, stderr } = spawnSync(process.execPath, [...run, ...command], { encoding: 'utf8' });
    if (/not supported|ENOTSUP/.test(stderr)) throw Object.assign(new Error(stderr), { code: 'ENOTSUP' });
    assert.equal(JSON.parse(stdout).sockets.length, 1);
  },
};

/** Without these, the same calls work in another way, so there is nothing to refuse. */
const HAVE_OTHER_WAY = ['balancing', 'splice', 'batches'];
const WRITE_ONLY = {
  forceReceiveBufferSize: 65_536,
  forceSendBufferSize: 65_536,
  md5Signature: { address: LOOPBACK, key: 'key' },
};

async function socketsOfEveryKind() {
  const shapes = ['ipv4', 'ipv6', 'unix'].flatMap((family) => [
    { family, type: 'stream' },
    { family, type: 'datagram' },
    { family, type: 'raw', protocol: family === 'ipv6' ? 58 : 1 },
  ]);
  const made = shapes.flatMap((shape) =>
    codeOf(() => held(sw.OwnedSocket.create(shape))) ? [] : sockets.at(-1),
  );
  const listener = create('stream').bind(`${LOOPBACK}:0`);
  listener.listen();
  const connected = create('datagram');
  await connected.connect(boundDatagram().localAddress());
  const client = held(await sw.tcp().connect(listener.localAddress()));
  return [
    ...made,
    listener,
    client,
    connected,
    ...(sw.supports('unixSockets') ? sw.socketPair().map(held) : []),
  ];
}

function codeOf(call) {
  try {
    call();
    return undefined;
  } catch (error) {
    return error.code;
  }
}

function checkOption(name, { supported, reason }, targets) {
  const codes = targets.map((socket) =>
    codeOf(() =>
      name in WRITE_ONLY ? sw.setOption(socket, name, WRITE_ONLY[name]) : sw.getOption(socket, name),
    ),
  );
  if (!supported) assert(codes.includes('ENOTSUP') && !codes.includes(undefined), `${name}: ${codes}`);
  else if (reason === undefined) assert(codes.includes(undefined), `${name}: ${codes}`);
}

export const CLAIM_CHECKS = {
  'every option that is claimed or denied': {
    async run() {
      const targets = await socketsOfEveryKind();
      for (const [name, verdict] of Object.entries(sw.capabilities().options))
        checkOption(name, verdict, targets);
    },
  },
  'every feature that is claimed or denied': {
    async run() {
      for (const [name, { supported, reason }] of Object.entries(sw.capabilities().features)) {
        assert(name in USES, `Nothing uses ${name}`);
        const use = async () => USES[name]();
        if (supported && reason === undefined) await assert.doesNotReject(use, name);
        else if (!supported && !HAVE_OTHER_WAY.includes(name))
          await assert.rejects(use, { code: 'ENOTSUP' }, name);
      }
    },
  },
};
