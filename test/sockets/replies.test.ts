// Answering a datagram: replyFrom, interface, and what receive says about it.
import { networkInterfaces } from 'node:os';
import { receiveBatches, sendBatch, setOption, supports, udp } from 'sockwright';
import { expect, test } from 'vitest';
import { inNamespace } from '../catalogue/namespace.js';
import { emulatorLacks, lacks, needs } from '../support/needs.js';
import { runProgram } from '../support/programs.js';
import { boundUdp, closing, failureOf, ownedPair, receiveText } from '../support/sockets.js';
import { withTwoLinks } from './two-links.js';

const data = Buffer.from('x');

/** The neighbour sends to each address in turn, and waits for each answer. */
const asking = (targets) => `
  import dgram from 'node:dgram';
  import { once } from 'node:events';
  for (const [to, from] of ${JSON.stringify(targets)}) {
    const socket = dgram.createSocket(to.includes(':') ? 'udp6' : 'udp4');
    await once(socket.bind(0, from), 'listening');
    socket.setBroadcast(true);
    socket.send('?', 5300, to);
    await once(socket, 'message');
    socket.close();
  }
  console.log('answered');`;

const IPV4 = [
  [['10.0.2.1'], '10.0.2.1', 'two 10.0.2.1 10.0.2.2'],
  [['10.0.2.7'], '10.0.2.7', 'two 10.0.2.7 10.0.2.2'],
  [['10.0.2.255'], '10.0.2.1', 'two 10.0.2.1 10.0.2.2'],
  [['255.255.255.255'], '10.0.2.1', 'two 10.0.2.1 10.0.2.2'],
  [['224.0.0.251'], '10.0.2.1', 'two 10.0.2.1 10.0.2.2'],
];
const DUAL_STACK = [
  ...IPV4.map(([target, replyFrom, seen]) => [target, `::ffff:${replyFrom}`, seen]),
  [['fd00:2::1'], 'fd00:2::1', 'two fd00:2::1 fd00:2::2'],
  [['fe80::1%far'], 'fe80::1%two', 'two fe80::1 fe80::2'],
  [['fe80::1%far', 'fd00:2::2'], 'fe80::1%two', 'two fe80::1 fd00:2::2'],
  [['ff02::1%far'], null, 'two fe80::1 fe80::2'],
];

test.for([
  ['an IPv4', '0.0.0.0', IPV4],
  ['a dual-stack', '[::]', DUAL_STACK],
])('tcpdump sees %s socket answer a unicast, a broadcast and a multicast', async ([, host, cases], t) => {
  const targets = cases.map(([target]) => target);
  const ways = await withTwoLinks(
    t,
    `ip(['address add 10.0.2.7/24 dev two']);
    const socket = await sw.udp().receivePacketInfo().bind('${host}:5300').openOwned();
    sw.joinGroup(socket, '224.0.0.251', { interface: 'two' });
    const [leaving, batches, data] = [await watchLeaving(), sw.receiveBatches(socket), Buffer.from('!')];
    const neighbour = neighbours.two(${JSON.stringify(asking([...targets, ...targets, ...targets]))});
    const [one, inBatch] = [() => socket.receive(Buffer.alloc(8)), async () => (await batches.next()).value[0]];
    const ways = [];
    for (const [receive, answer] of [
      [one, (got) => socket.send(data, { to: got.from, from: got.replyFrom, interface: got.interface })],
      [one, (got) => socket.send(data, { to: got.from, from: got.replyFrom })],
      [inBatch, (got) => sw.sendBatch(socket, [{ data, to: got.from, from: got.replyFrom, interface: got.interface }])],
    ]) {
      const seen = [];
      while (seen.length < ${cases.length}) {
        const got = await receive();
        await answer(got);
        seen.push([got.replyFrom?.address, await leaving()]);
      }
      ways.push(seen);
    }
    await neighbour.out();
    finish(ways);`,
  );
  expect(ways).toEqual(Array(3).fill(cases.map(([, ...expected]) => expected)));
});

test('tcpdump sees each datagram leave by its interface, and a bound socket keep its address', async (t) => {
  const seen = await withTwoLinks(
    t,
    `ip(['address add 10.0.2.7/24 dev two']);
    const [leaving, data, seen] = [await watchLeaving(), Buffer.from('!'), []];
    const index = parseInt(execSync('ip -o link show two'));
    for (const [host, to] of [
      ['0.0.0.0', '255.255.255.255'], ['0.0.0.0', '239.1.2.3'], ['[::]', '239.1.2.3'], ['[::]', '[ff02::1]'],
      ['10.0.2.7', '239.1.2.3'], ['10.0.2.255', '239.1.2.3'], ['239.1.2.3', '239.1.2.3'],
    ]) {
      const socket = await sw.udp().broadcast().bind(host + ':0').openOwned();
      await socket.send(data, { to: to + ':9', interface: 'two' });
      const batch = ['one', index, '10.0.1.1'].map((chosen) => ({ data, to: to + ':9', interface: chosen }));
      await sw.sendBatch(socket, batch);
      seen.push([await leaving(), await leaving(), await leaving(), await leaving()].map((line) => line.replace(/ \\S+$/, '')));
    }
    finish(seen);`,
  );
  const from = (one, two) => [`two ${two}`, `one ${one}`, `two ${two}`, `one ${one}`];
  const usual = from('10.0.1.1', '10.0.2.1');
  expect(seen).toEqual([
    usual,
    usual,
    usual,
    from('fe80::1', 'fe80::1'),
    from('10.0.2.7', '10.0.2.7'),
    usual,
    usual,
  ]);
});

test("a socket in another namespace names that namespace's interfaces", async (t) => {
  needs(t, 'namespaces');
  const result = await withTwoLinks(
    t,
    `const server = await sw.udp().namespace(namespaces.two).receivePacketInfo().bind('[::]:5300').openOwned();
    const [client, room, seen] = [await sw.udp().broadcast().bind('[::]:0').openOwned(), Buffer.alloc(8), []];
    for (const to of ['255.255.255.255:5300', '[fe80::2%two]:5300']) {
      await client.send(room, { to, interface: 'two' });
      const got = await server.receive(room);
      const route = { to: got.from, from: got.replyFrom, interface: got.interface };
      await server.send(room, route);
      await sw.sendBatch(server, [{ data: room, ...route }]);
      seen.push([got.interface, (await client.receive(room)).from.address, (await client.receive(room)).from.address]);
    }
    finish([...seen, (await failure(() => server.send(room, { to: '10.0.2.1:9', interface: 'two' }))).code]);`,
  );
  expect(result).toEqual([
    ['far', '::ffff:10.0.2.2', '::ffff:10.0.2.2'],
    ['far', 'fe80::2%two', 'fe80::2%two'],
    'ENODEV',
  ]);
});

test('a name follows an interface that is renamed or made anew', async (t) => {
  const names = await inNamespace(
    t,
    `const socket = await udp('0.0.0.0', { receivePacketInfo: true, broadcast: true }, '0.0.0.0:5300');
    const by = async (name) => {
      await sw.sendBatch(socket, [{ data: bytes(name), to: '255.255.255.255:5300', from: '192.0.2.1', interface: name }]);
      return (await socket.receive(Buffer.alloc(8))).interface;
    };
    const names = [];
    for (const change of ['add x type veth peer name y', 'del x; ip link add x type veth peer name y']) {
      execSync('ip link ' + change + '; ip link set x up; ip link set y up');
      names.push(await by('x'));
    }
    execSync('ip link set x down; ip link set x name z; ip link set z up');
    while ((await by('z')) !== 'z');
    report([...names, await code(() => by('x'))]);`,
  );
  expect(names).toEqual(['x', 'x', 'ENODEV']);
});

test('where the kernel names no address for a broadcast or a multicast, replyFrom is absent', async (t) => {
  needs(t, 'linux');
  // IPv6's option alone tells of an IPv4 datagram only its destination, as other systems do.
  const replies = await inNamespace(
    t,
    `execSync('ip address add 192.0.2.3/24 dev left');
    const socket = await udp('::', {}, '[::]:5300');
    sw.setRawOption(socket, sw.constants.IPPROTO_IPV6, sw.constants.IPV6_RECVPKTINFO, 1);
    sw.joinGroup(socket, '239.1.2.3', { interface: 'left' });
    const [client, replies] = [await udp('0.0.0.0', { broadcast: true }), []];
    for (const to of ['192.0.2.1', '192.0.2.3', '192.0.2.255', '255.255.255.255', '239.1.2.3']) {
      await client.send(bytes('?'), { to: to + ':5300', interface: 'left' });
      const { replyFrom, destination } = await socket.receive(Buffer.alloc(8));
      assert.equal(destination.address, '::ffff:' + to);
      replies.push(replyFrom?.address);
    }
    report(replies);`,
  );
  expect(replies).toEqual(['::ffff:192.0.2.1', '::ffff:192.0.2.3', null, null, null]);
});

test('receive, a peek and a batch give the same fields, with which a reply is sent', async (t) => {
  needs(t, 'receivePacketInfo');
  emulatorLacks(t, 'qemu', 'the control messages of a datagram');
  const options = ['receivePacketInfo', 'receiveTos', 'receiveTtl', 'receiveDropCount', 'receiveMark'];
  const [server, client] = [boundUdp('0.0.0.0:0'), boundUdp()];
  for (const name of options.filter((each) => supports(each))) setOption(server, name, true);
  const to = { address: '127.0.0.1', family: 'IPv4', port: server.localAddress().port };
  await sendBatch(
    client,
    [
      { data, to },
      { data, to },
    ],
    { bundle: false },
  );
  const peeked = await server.receive(Buffer.alloc(8), { peek: true });
  const got = await server.receive(Buffer.alloc(8));
  const [{ data: bytes, ...fields }] = (await receiveBatches(server).next()).value;
  expect([peeked, got]).toStrictEqual(Array(2).fill({ length: bytes.length, ...fields }));
  expect(got).toMatchObject({ destination: to, interface: expect.any(String) });
  expect(got.replyFrom).toEqual(lacks('gvisor') ? to : undefined);
  if (supports('receiveDropCount')) expect(got.drops).toBe(0);
  await server.send(data, { to: got.from, from: got.replyFrom, interface: got.interface });
  expect(await client.receive(Buffer.alloc(8))).toStrictEqual({ length: 1, from: to });
});

test('a server that is out of descriptors still answers by its interface', async (t) => {
  needs(t, 'linux', 'prlimit');
  emulatorLacks(t, 'qemu', 'the control messages of a datagram');
  emulatorLacks(t, 'gvisor', 'an interface for a datagram');
  const length = await runProgram(
    `const server = await sw.udp().receivePacketInfo().bind('127.0.0.1:0').openOwned();
    const [client, room] = [await sw.udp().connectOwned(server.localAddress()), Buffer.alloc(8)];
    await sw.sendBatch(client, [room]);
    const waiting = client.receive(room);
    await failure(() => { for (;;) fs.openSync('/dev/null'); });
    const got = await server.receive(room);
    await server.send(Buffer.alloc(3), { to: got.from, from: got.replyFrom, interface: got.interface });
    report((await waiting).length);`,
    { prefix: ['prlimit', '--nofile=64'] },
  );
  expect(length).toBe(3);
});

test('receive says how to split a bundle', async (t) => {
  needs(t, 'udpGro', 'batches', 'loopbackBundles');
  emulatorLacks(t, 'qemu', 'the control messages of a datagram');
  const server = closing(await udp().udpGro().bind('127.0.0.1:0').openOwned());
  const to = server.localAddress();
  await sendBatch(
    boundUdp(),
    [3, 3, 2].map((size) => ({ data: Buffer.alloc(size), to })),
  );
  expect(await server.receive(Buffer.alloc(64))).toMatchObject({ length: 8, segmentSize: 3 });
});

test('a bad interface is refused by name, and nothing is sent', async () => {
  const [sender, receiver] = [boundUdp(), boundUdp()];
  const to = receiver.localAddress();
  for (const [bad, code] of [
    ['no-such', 'ENODEV'],
    ['192.0.2.99', 'EADDRNOTAVAIL'],
    [-1, 'ERR_OUT_OF_RANGE'],
    [null, 'ERR_INVALID_ARG_TYPE'],
    ['', 'ERR_INVALID_ARG_VALUE'],
  ]) {
    const expected = { code, message: expect.stringContaining('interface') };
    expect(await failureOf(sender.send(data, { to, interface: bad }))).toMatchObject(expected);
    const batch = [
      { data, to },
      { data, to, interface: bad },
    ];
    expect(await failureOf(sendBatch(sender, batch))).toMatchObject({ ...expected, sent: 0 });
  }
  const [stream] = await ownedPair();
  expect((await failureOf(stream.send(data, { interface: 1 }))).message).toMatch(
    "'interface' is for datagrams",
  );
  const [loopback] = Object.entries(networkInterfaces()).find(([, [{ internal }]]) => internal);
  await sender.send(Buffer.from('first'), { to, interface: loopback });
  expect(await receiveText(receiver)).toBe('first');
});
