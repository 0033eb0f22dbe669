// Where macOS and FreeBSD answer differently from Linux, a program sees no difference, or an error that names it.
import { closeSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import {
  constants,
  OwnedSocket,
  receiveBatches,
  receiveDescriptors,
  relay,
  sendBatch,
  sendDescriptors,
  setOption,
  socketPair,
  tcp,
} from 'sockwright';
import { beforeEach, describe, expect, test, vi } from 'vitest';
import { kernel } from '../../native/system.js';
import { needs } from '../support/needs.js';
import { PROJECT, saveProgram, start } from '../support/programs.js';
import {
  boundUdp,
  closing,
  descriptorCount,
  failureOf,
  owned,
  ownedPair,
  receiveText,
  refusingAddress,
} from '../support/sockets.js';
import { behaveAs } from './stand-in.js';

const BYTE = Buffer.from('!');
const pair = (type) => socketPair({ type }).map(closing);
const rights = (...fds) => ({
  level: constants.SOL_SOCKET,
  type: constants.SCM_RIGHTS,
  data: Buffer.from(Int32Array.from(fds).buffer),
});
const socketCount = () => descriptorCount({ kind: 'socket' });

/** Sends until there is no room, and returns the count of bytes. */
function fill(socket) {
  let count = 0;
  try {
    for (let sent; (sent = kernel().send(socket.fd, Buffer.alloc(1024)));) count += sent;
  } catch (error) {
    if (error.code !== 'ENOBUFS') throw error;
  }
  return count;
}

async function skip(socket, count) {
  while (count > 0) count -= (await socket.receive(Buffer.alloc(Math.min(count, 65_536)))).length;
}

let standIn;
function on(system, declare) {
  describe(system, () => {
    beforeEach((t) => {
      needs(t, 'linux');
      standIn = behaveAs(system);
    });
    onEither();
    declare();
  });
}

function onEither() {
  const WAYS = {
    send: (socket, route) => socket.send(BYTE, route),
    sendBatch: (socket, route) => sendBatch(socket, [{ data: BYTE, ...route }]),
  };
  const senderOf = async (receiver) => (await receiver.receive(Buffer.alloc(8))).from;

  test.for(Object.keys(WAYS))(
    "%s from the socket's own address leaves it bound and connected",
    async (way) => {
      const [sender, receiver] = [boundUdp('127.0.0.2:0'), boundUdp()];
      const [from, to] = [sender.localAddress(), receiver.localAddress()];
      await WAYS[way](sender, { to, from });
      expect([await senderOf(receiver), sender.localAddress()]).toEqual([from, from]);
      await sender.connect(to);
      await WAYS[way](sender, { to, from });
      expect([await senderOf(receiver), sender.remoteAddress()]).toEqual([from, to]);
      expect((await failureOf(WAYS[way](sender, { to: boundUdp().localAddress() }))).code).toBe('EISCONN');
    },
  );

  test.for(Object.keys(WAYS))('%s from another address is refused, and changes nothing', async (way) => {
    const [sender, to] = [boundUdp(), boundUdp().localAddress()];
    const before = sender.localAddress();
    expect(await failureOf(WAYS[way](sender, { to, from: '127.0.0.2:0' }))).toMatchObject({
      code: 'EINVAL',
      message: expect.stringContaining('bind it to the wildcard'),
    });
    expect(sender.localAddress()).toEqual(before);
  });

  test.for(Object.keys(WAYS))("%s by an interface leaves the socket's address alone", async (way) => {
    const [sender, receiver] = [boundUdp(), boundUdp()];
    const from = sender.localAddress();
    await WAYS[way](sender, { to: receiver.localAddress(), interface: 'lo' });
    expect([await senderOf(receiver), sender.localAddress()]).toEqual([from, from]);
  });

  test('a socket without an address sends from the one that is named', async () => {
    const [sender, receiver] = [owned('ipv4', 'datagram'), boundUdp()];
    await sender.send(BYTE, { to: receiver.localAddress(), from: '127.0.0.2:0' });
    expect((await senderOf(receiver)).address).toBe('127.0.0.2');
  });

  test("a datagram's tos reaches an IPv4 peer of a dual-stack socket", async (t) => {
    needs(t, 'ipv6');
    const [sender, receiver] = [boundUdp('[::ffff:127.0.0.1]:0'), boundUdp()];
    setOption(receiver, 'receiveTos', true);
    await sender.send(BYTE, { to: receiver.localAddress(), tos: 0x28 });
    const batches = receiveBatches(receiver);
    expect((await batches.next()).value[0].tos).toBe(0x28);
    await batches.return();
  });

  test('a peek gives no numbers that would pass for descriptors, and leaves the real ones', async () => {
    const [[near, far], socket] = [pair(), boundUdp()];
    await sendDescriptors(near, [socket], BYTE);
    const peeked = await far.receiveMessage(Buffer.alloc(8), { flags: constants.MSG_PEEK });
    expect(peeked).toMatchObject({ length: 1, control: [], flags: constants.MSG_CTRUNC });
    expect(closing((await receiveDescriptors(far)).sockets[0]).localAddress()).toEqual(socket.localAddress());
  });

  test('receiveMessage opens only the descriptors that it has room for', async () => {
    const [[near, far], { fd }] = [pair(), owned()];
    const before = socketCount();
    await near.sendMessage(BYTE, { control: [rights(fd, fd, fd, fd, fd)] });
    const { control, flags } = await far.receiveMessage(Buffer.alloc(8), { controlLength: 24 });
    expect([control[0].data.length, flags, socketCount()]).toEqual([8, constants.MSG_CTRUNC, before + 2]);
    for (const at of [0, 4]) closeSync(control[0].data.readInt32LE(at));
  });

  test.for(['stream', 'datagram'])('sendDescriptors waits for room on a full %s channel', async (type) => {
    const [[near, far], socket] = [pair(type), boundUdp()];
    const count = fill(near);
    const sending = sendDescriptors(near, [socket], BYTE);
    await skip(far, count);
    await sending;
    const { sockets } = await receiveDescriptors(far);
    expect(sockets.map((each) => closing(each).localAddress())).toEqual([socket.localAddress()]);
  });

  test('the descriptor limit is EMFILE, and the bytes do not turn up without their sockets', async () => {
    const [near, far] = pair();
    await sendDescriptors(near, [owned()], Buffer.from('lost'));
    standIn.isAtLimit = true;
    expect((await failureOf(receiveDescriptors(far))).code).toBe('EMFILE');
    await near.send(Buffer.from('next'));
    expect(String((await receiveDescriptors(far)).data)).toBe('next');
  });
}

on('freebsd', () => undefined);

on('darwin', () => {
  const READERS = {
    'receive on a stream': ['stream', receiveText],
    'receive on a datagram socket': ['datagram', receiveText],
    receiveBatches: [
      'datagram',
      async (socket) => {
        for await (const [{ data }] of receiveBatches(socket)) return String(data);
      },
    ],
  };

  test.for(Object.keys(READERS))('%s opens no descriptor that came with the bytes', async (reader) => {
    const [type, read] = READERS[reader];
    const [[near, far], socket] = [pair(type), owned()];
    const before = socketCount();
    for (const isAtLimit of [false, true]) {
      await sendDescriptors(near, [socket, socket], BYTE);
      standIn.isAtLimit = isAtLimit;
      expect([await read(far), socketCount()]).toEqual(['!', before]);
    }
  });

  test('nor does a relay', async () => {
    const [[client, near], [far, server], socket] = [pair(), pair(), owned()];
    const running = relay(near, far);
    const before = socketCount();
    await sendDescriptors(client, [socket], BYTE);
    expect([await receiveText(server), socketCount()]).toEqual(['!', before]);
    for (const each of [client, server]) each.close();
    await running;
  });

  test('control messages that could never fit are EMSGSIZE, and are not waited for', async () => {
    const [[near], { fd }] = [pair(), owned()];
    setOption(near, 'sendBufferSize', 1);
    const control = [rights(...Array(2000).fill(fd))];
    expect((await failureOf(near.sendMessage(BYTE, { control }))).code).toBe('EMSGSIZE');
  });

  test.for([
    ['send', (socket) => socket.send(BYTE)],
    ['sendAll', (socket) => socket.sendAll([BYTE, BYTE])],
  ])('a socket that a child was given does not block %s', async ([, send], t) => {
    needs(t, 'true');
    const [near, far] = pair();
    const count = fill(near);
    // On Linux, libuv does this to the first three slots only.
    await start(['true'], { stdio: [near.fd, 'pipe', 'pipe'] }).ended;
    await Promise.all([send(near), skip(far, count)]);
    expect(await receiveText(far)).toMatch(/^!/);
  });

  test('a stream waits out a lack of buffers, and calls a torn-down connection reset', async () => {
    const [client, accepted] = await ownedPair();
    standIn.nextSendFails = 'ENOBUFS';
    await client.send(BYTE);
    expect(await receiveText(accepted)).toBe('!');
    standIn.nextSendFails = 'EPROTOTYPE';
    expect((await failureOf(client.send(BYTE))).code).toBe('ECONNRESET');
  });

  test("shutdown('both') after the peer's FIN sends one too", async () => {
    const [client, accepted] = await ownedPair();
    client.shutdown('write');
    expect(await receiveText(accepted)).toBe('');
    accepted.shutdown('read');
    accepted.shutdown('both');
    expect(await receiveText(client)).toBe('');
  });

  test('shutdown takes a direction twice, but needs a connection', async () => {
    const [client] = await ownedPair();
    for (const direction of ['write', 'write', 'both']) client.shutdown(direction);
    expect((await failureOf(() => owned().shutdown('both'))).code).toBe('ENOTCONN');
  });

  test('a seqpacket socket is ENOTSUP, and the error says what to use', async () => {
    const type = 'seqpacket';
    for (const open of [() => socketPair({ type }), () => OwnedSocket.create({ family: 'unix', type })])
      expect(await failureOf(open)).toMatchObject({
        code: 'ENOTSUP',
        message: expect.stringContaining("use 'stream' or 'datagram'"),
      });
  });

  test("a socket that is closed in flight is ruined, and the docs' example does not do that", async () => {
    const [, example] = /```js\n([^]*?)```/.exec(
      readFileSync(join(PROJECT, 'docs/proxies/descriptors.md'), 'utf8'),
    );
    const log = vi.spyOn(console, 'log').mockImplementation(() => undefined);
    closing({ close: () => log.mockRestore() });
    await import(saveProgram(example));
    expect([log.mock.calls.length, standIn.flushed]).toEqual([1, []]);

    const [[near, far], socket] = [pair(), boundUdp()];
    const address = socket.localAddress();
    await sendDescriptors(near, [socket], BYTE);
    socket.close();
    (await receiveDescriptors(far)).sockets.forEach(closing);
    expect(standIn.flushed).toEqual([address]);
  });

  test("the tests' refusing address refuses, where a port that is only bound would not answer", async () => {
    const onlyBound = owned().bind('127.0.0.1:0').localAddress();
    expect((await failureOf(tcp().connectOwned(onlyBound))).code).toBe('ETIMEDOUT');
    expect((await failureOf(tcp().connectOwned(refusingAddress()))).code).toBe('ECONNREFUSED');
  });
});
