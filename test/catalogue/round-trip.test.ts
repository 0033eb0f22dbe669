// Every option is set to its example, and read back by the package and, on Linux, by a C program.
import {
  capabilities,
  getOption,
  getOptions,
  OwnedSocket,
  setOption,
  setOptions,
  socketPair,
  supports,
  tcp,
} from 'sockwright';
import { describe, expect, test } from 'vitest';
import { currentPlatform } from '../../native/system.js';
import { catalogue, OPTION_NAMES } from '../../platforms/catalogue/index.js';
import { EMULATOR, EMULATOR_TITLES, emulatorLacks, lacks, needs } from '../support/needs.js';
import { closing, connectTo, failureOf, owned } from '../support/sockets.js';
import { cWitness } from './c-witness.js';

const ints = (...values) => Buffer.from(Int32Array.from(values).buffer);
const asItIs = (value) => ints(Number(value));
const seconds = (ms) => ints(ms / 1000);
const doubled = (bytes) => ints(bytes * 2);
const text = (value) => Buffer.from(`${value}\0`);
const [PMTUDISC_DO, PMTUDISC_PROBE, LOOPBACK_INDEX] = [2, 3, 1];

/** What Linux must hold after an option is set: C options, each with the bytes for a value if it is not that int. */
const IN_LINUX = {
  bindAddressNoPort: ['IP_BIND_ADDRESS_NO_PORT'],
  bindToDevice: [['SO_BINDTODEVICE', text, 16]],
  bindToInterfaceIndex: ['SO_BINDTOIFINDEX'],
  broadcast: ['SO_BROADCAST'],
  busyPollUs: ['SO_BUSY_POLL'],
  congestion: [['TCP_CONGESTION', text]],
  cork: ['TCP_CORK'],
  deferAcceptMs: [['TCP_DEFER_ACCEPT', seconds]],
  dontFragment: [['IP_MTU_DISCOVER', () => ints(PMTUDISC_DO)], 'IPV6_DONTFRAG'],
  dontRoute: ['SO_DONTROUTE'],
  fastOpen: ['TCP_FASTOPEN'],
  fastOpenConnect: ['TCP_FASTOPEN_CONNECT'],
  finWait2TimeoutMs: [['TCP_LINGER2', seconds]],
  forceReceiveBufferSize: [['SO_RCVBUF', doubled]],
  forceSendBufferSize: [['SO_SNDBUF', doubled]],
  freeBind: ['IP_FREEBIND', 'IPV6_FREEBIND'],
  headerIncluded: ['IP_HDRINCL', 'IPV6_HDRINCL'],
  incomingCpu: ['SO_INCOMING_CPU'],
  ipv6Only: ['IPV6_V6ONLY'],
  keepAlive: ['SO_KEEPALIVE'],
  keepAliveIdleMs: [['TCP_KEEPIDLE', seconds]],
  keepAliveIntervalMs: [['TCP_KEEPINTVL', seconds]],
  keepAliveProbes: ['TCP_KEEPCNT'],
  lingerMs: [['SO_LINGER', (ms) => ints(1, ms / 1000)]],
  localPortRange: [['IP_LOCAL_PORT_RANGE', ({ low, high }) => Buffer.from(Uint16Array.of(low, high).buffer)]],
  mark: ['SO_MARK'],
  maxPacingRate: ['SO_MAX_PACING_RATE'],
  maxSegmentSize: ['TCP_MAXSEG'],
  minTtl: ['IP_MINTTL', 'IPV6_MINHOPCOUNT'],
  multicastAll: ['IP_MULTICAST_ALL', 'IPV6_MULTICAST_ALL'],
  multicastInterface: [
    ['IP_MULTICAST_IF', (ip) => Buffer.from(ip.split('.').map(Number))],
    ['IPV6_MULTICAST_IF', () => ints(LOOPBACK_INDEX)],
  ],
  multicastLoop: ['IP_MULTICAST_LOOP', 'IPV6_MULTICAST_LOOP'],
  multicastTtl: ['IP_MULTICAST_TTL', 'IPV6_MULTICAST_HOPS'],
  noDelay: ['TCP_NODELAY'],
  notSentLowWater: ['TCP_NOTSENT_LOWAT'],
  outOfBandInline: ['SO_OOBINLINE'],
  passCredentials: ['SO_PASSCRED'],
  pathMtuDiscovery: ['IP_MTU_DISCOVER', 'IPV6_MTU_DISCOVER'].map((name) => [
    name,
    () => ints(PMTUDISC_PROBE),
  ]),
  priority: ['SO_PRIORITY'],
  quickAck: ['TCP_QUICKACK'],
  receiveBufferSize: [['SO_RCVBUF', doubled]],
  receiveDropCount: ['SO_RXQ_OVFL'],
  receiveErrors: ['IP_RECVERR', 'IPV6_RECVERR'],
  receiveLowWater: ['SO_RCVLOWAT'],
  receiveMark: ['SO_RCVMARK'],
  receiveOriginalDestination: ['IP_RECVORIGDSTADDR', 'IPV6_RECVORIGDSTADDR'],
  receivePacketInfo: ['IP_PKTINFO', 'IPV6_RECVPKTINFO'],
  receiveTimestamp: ['SO_TIMESTAMPNS'],
  receiveTos: ['IP_RECVTOS', 'IPV6_RECVTCLASS'],
  receiveTtl: ['IP_RECVTTL', 'IPV6_RECVHOPLIMIT'],
  reuseAddress: ['SO_REUSEADDR'],
  reusePort: ['SO_REUSEPORT'],
  sendBufferSize: [['SO_SNDBUF', doubled]],
  synRetries: ['TCP_SYNCNT'],
  thinLinearTimeouts: ['TCP_THIN_LINEAR_TIMEOUTS'],
  tos: ['IP_TOS', 'IPV6_TCLASS'],
  transparent: ['IP_TRANSPARENT', 'IPV6_TRANSPARENT'],
  ttl: ['IP_TTL', 'IPV6_UNICAST_HOPS'],
  udpCork: ['UDP_CORK'],
  udpGro: ['UDP_GRO'],
  udpSegmentSize: ['UDP_SEGMENT'],
  userTimeoutMs: ['TCP_USER_TIMEOUT'],
  windowClamp: ['TCP_WINDOW_CLAMP'],
};
const binding = (name) => currentPlatform().binding(name);
const writable = OPTION_NAMES.filter((name) => catalogue[name].access !== 'read');
/** No program can read a key back, so md5.test.ts has tcpdump check the signatures. */
const isWitnessed = (name) => binding(name) && name !== 'md5Signature';
// A new option is held to the C names of its entry, as plain ints, until it has a row above.
if (process.platform === 'linux')
  for (const name of writable.filter(isWitnessed)) IN_LINUX[name] ??= binding(name).cNames;

const ONLY_READ = ['SO_COOKIE', 'SO_MEMINFO', 'SO_PEERGROUPS', 'SO_PEERSEC'];
const witness = cWitness([
  ...Object.values(IN_LINUX).flatMap((all) => all.map((one) => [one].flat()[0])),
  ...ONLY_READ,
]);

const ICMP = { ipv4: 1, ipv6: 58 };
const casesFor = (names) =>
  names.flatMap((name) => {
    const isUnix = catalogue[name].kinds[0] === 'unix';
    const only = isUnix ? 'unix' : (catalogue[name].family ?? binding(name)?.family);
    return (only ? [only] : ['ipv4', 'ipv6']).map((family) => [name, family]);
  });
const { options: report } = capabilities();

function socketFor(t, name, family) {
  if (family === 'ipv6') needs(t, 'ipv6');
  if (/CAP_|root|administrator/.test(report[name].reason)) t.skip('needs root');
  const [kind] = catalogue[name].kinds;
  if (kind === 'raw' && family === 'ipv6') emulatorLacks(t, 'wine', 'raw IPv6 sockets');
  if (family === 'ipv6' && ['dontFragment', 'headerIncluded'].includes(name))
    emulatorLacks(t, 'qemu', `${name} for IPv6`);
  if (kind === 'raw') return closing(OwnedSocket.create({ family, type: 'raw', protocol: ICMP[family] }));
  const socket = owned(family, kind === 'udp' ? 'datagram' : 'stream');
  if (binding(name).afterListen) socket.bind(family === 'ipv4' ? '127.0.0.1:0' : '[::1]:0').listen(1);
  return socket;
}

const skipAsLacking = (t, name) => t.skip(`${EMULATOR_TITLES[EMULATOR] ?? 'this kernel'} lacks ${name}`);

function needsReadBack(t, name) {
  if (['bindToDevice', 'congestion'].includes(name))
    emulatorLacks(t, 'qemu', 'a way to read a string option');
  if (name === 'maxSegmentSize') emulatorLacks(t, 'gvisor', 'a way to read maxSegmentSize');
}

describe('on Linux, a C program', () => {
  test.for(casesFor(Object.keys(IN_LINUX)))('sees %s change on %s', ([name, family], t) => {
    needs(t, 'linuxHost', 'cc');
    if (!binding(name)) needs(t, name);
    if (family === 'unix') needs(t, 'unixSockets');
    if (EMULATOR && !supports(name)) skipAsLacking(t, name);
    if (name === 'congestion') emulatorLacks(t, 'gvisor', 'a second congestion algorithm');
    if (name === 'maxSegmentSize') needsReadBack(t, name);
    const socket = socketFor(t, name, family);
    const { example, kinds } = catalogue[name];
    // A dual-stack socket takes both twins, but a raw IPv6 one carries no IPv4.
    const foreign = family === 'ipv4' ? 'IPV6_' : kinds[0] === 'raw' && 'IP_';
    const expected = IN_LINUX[name]
      .map((one) => [one].flat())
      .filter(([cName]) => !cName.startsWith(foreign))
      .map(([cName, encode = asItIs, size]) => ({ cName, bytes: encode(example), size }));
    const read = () => expected.map(({ cName, bytes, size }) => witness(socket, cName, size ?? bytes.length));

    const before = read();
    expect(supports(name)).toBe(before[0] !== undefined);
    if (!supports(name)) skipAsLacking(t, name);
    // The socket's own twin is the last.
    expect(before.at(-1)).not.toEqual(expected.at(-1).bytes);
    setOption(socket, name, example);
    expect(read()).toEqual(expected.map(({ bytes }) => bytes));
  });

  test('reads the same cookie, memory, groups and label', async (t) => {
    needs(
      t,
      'linuxHost',
      'cc',
      'socketCookie',
      'unixSockets',
      'memoryInfo',
      'peerGroups',
      'peerSecurityContext',
    );
    emulatorLacks(t, 'qemu', 'options longer than an int');
    const [socket, peer] = socketPair({ type: 'stream' }).map(closing);
    setOptions(socket, { receiveBufferSize: 5000, sendBufferSize: 6000 });
    await socket.send(Buffer.alloc(100));
    await peer.send(Buffer.alloc(2000));
    const numbers = (bytes) =>
      Array.from({ length: bytes.length / 4 }, (_, at) => bytes.readUInt32LE(at * 4));

    expect(getOption(socket, 'socketCookie')).toBe(witness(socket, 'SO_COOKIE', 8).readBigUInt64LE());
    expect(getOption(socket, 'socketCookie')).not.toBe(getOption(peer, 'socketCookie'));
    const memory = getOption(socket, 'memoryInfo');
    expect(Object.values(memory)).toEqual(numbers(witness(socket, 'SO_MEMINFO', 36)));
    expect(memory).toMatchObject({ receiveBufferSize: 10_000, sendBufferSize: 12_000, drops: 0 });
    expect(memory.sendAllocated).toBeGreaterThan(100);
    expect(getOption(socket, 'peerGroups')).toEqual(numbers(witness(socket, 'SO_PEERGROUPS', 4096)));
    expect(getOption(socket, 'peerSecurityContext')).toBe(
      witness(socket, 'SO_PEERSEC', 4096)?.toString().replace(/\0.*/s, '') ?? null,
    );
  });
});

/** Where a system's answer is not the example itself. */
function readBack(name, family) {
  const { example, exampleReadsAs = example } = catalogue[name];
  if (name === 'multicastInterface' && (family === 'ipv6' || process.platform === 'win32'))
    return expect.toBeOneOf([expect.any(Number), ...(family === 'ipv4' ? [example] : [])]);
  if (process.platform === 'linux') return exampleReadsAs;
  return name === 'fastOpen' ? 1 : example;
}

const NOT_IN_EVERY_RELEASE = {
  darwin: ['bindToDevice'],
  freebsd: ['userTimeoutMs'],
  win32: ['maxSegmentSize', 'udpSegmentSize'],
};

/** Examples that only Linux would take. */
const ELSEWHERE = { bindToDevice: 'lo0', congestion: 'cubic', maxSegmentSize: 500 };

describe('on this system', () => {
  const readWrite = writable.filter((name) => binding(name) && catalogue[name].access === 'both');

  test.for(casesFor(readWrite))('%s reads back on %s', ([name, family], t) => {
    needsReadBack(t, name);
    // On Linux the C program has confirmed what supports says.
    const mayLack =
      EMULATOR || process.platform === 'linux' || NOT_IN_EVERY_RELEASE[process.platform].includes(name);
    if (mayLack && !supports(name)) skipAsLacking(t, name);
    if (process.platform !== 'linux' && /sysctl/.test(report[name].reason)) t.skip(report[name].reason);
    const socket = socketFor(t, name, family);
    const own = process.platform === 'linux' ? undefined : ELSEWHERE[name];
    setOption(socket, name, own ?? catalogue[name].example);
    expect(getOption(socket, name)).toEqual(own ?? readBack(name, family));
    expect(getOptions(socket)[name]).toEqual(getOption(socket, name));
  });

  test.for(OPTION_NAMES.filter((name) => !binding(name)))(
    '%s is ENOTSUP, and nothing is set',
    async (name) => {
      const { access, example, kinds } = catalogue[name];
      const socket = owned('ipv4', kinds[0] === 'udp' ? 'datagram' : 'stream');
      const before = getOption(socket, 'ttl');
      const error = await failureOf(() =>
        access === 'read' ? getOption(socket, name) : setOptions(socket, { ttl: 9, [name]: example }),
      );
      expect(error).toMatchObject({ code: 'ENOTSUP', option: name });
      expect(error.message).toMatch(new RegExp(`${name}.*${process.platform}`));
      expect([supports(name), getOption(socket, 'ttl')]).toEqual([false, before]);
    },
  );

  test('a socket says what it is', () => {
    const [stream, datagram] = [owned('ipv4', 'stream'), owned('ipv4', 'datagram')];
    expect(getOptions(stream)).toMatchObject({ socketFamily: 'ipv4', socketType: 'stream' });
    expect(getOptions(datagram)).toMatchObject({ socketFamily: 'ipv4', socketType: 'datagram' });
  });

  test('a socket says its protocol, and whether it listens', (t) => {
    needs(t, 'balancing');
    const [stream, datagram] = [owned('ipv4', 'stream'), owned('ipv4', 'datagram')];
    const protocols = [stream, datagram, owned('unix')].map((socket) => getOption(socket, 'socketProtocol'));
    expect(protocols).toEqual(['tcp', 'udp', 'none']);
    expect(getOption(stream, 'acceptsConnections')).toBe(false);
    stream.bind('127.0.0.1:0').listen(1);
    expect(getOption(stream, 'acceptsConnections')).toBe(true);
  });
});

/** These are about the listener or the handshake, or are the kernel's to change once traffic flows. */
const NOT_OF_A_CONNECTION = [
  'deferAcceptMs',
  'fastOpen',
  'fastOpenConnect',
  'incomingCpu',
  'ipv6Only',
  'maxSegmentSize',
];

test.for(
  Object.keys(IN_LINUX).filter(
    (name) =>
      catalogue[name].kinds.includes('tcp') &&
      catalogue[name].access === 'both' &&
      !NOT_OF_A_CONNECTION.includes(name),
  ),
)('%s of a listener holds on the connections that it accepts', async (name, t) => {
  needs(t, 'linuxHost');
  if (!binding(name)) needs(t, name);
  if (!supports(name)) skipAsLacking(t, name);
  needsReadBack(t, name);
  if (catalogue[name].beforeBind) emulatorLacks(t, 'gvisor', 'the options of bind on an accepted socket');
  // Windows refuses a linger time on one of Node's sockets.
  if (name === 'lingerMs') needs(t, 'posix');
  if (report[name].reason) t.skip(/CAP_/.test(report[name].reason) ? 'needs root' : report[name].reason);
  const server = closing(await tcp()[name](catalogue[name].example).bind('127.0.0.1:0').listen());
  const { accepted } = await connectTo(server);
  expect(getOption(accepted, name)).toEqual(readBack(name, 'ipv4'));

  for (const host of [
    '127.0.0.1',
    ...(lacks('ipv6') || binding(name).family === 'ipv4' ? [] : ['[::1]', '[::ffff:127.0.0.1]']),
  ]) {
    const family = host === '127.0.0.1' ? 'ipv4' : 'ipv6';
    const listener = closing(
      await tcp({ family })[name](catalogue[name].example).bind(`${host}:0`).create(),
    ).listen();
    closing(await tcp().connect(listener.localAddress()));
    expect(getOption(closing(await listener.accept()), name), host).toEqual(readBack(name, family));
  }
});

test('an option that is set on a listener also holds on a connection that was queued before', async () => {
  const listener = closing(await tcp().ttl(5).bind('127.0.0.1:0').create()).listen();
  closing(await tcp().connect(listener.localAddress()));
  setOption(listener, 'ttl', 9);
  expect(getOption(closing(await listener.accept()), 'ttl')).toBe(9);
});

test("a listener's maxSegmentSize binds a connection that an OwnedSocket accepts", async (t) => {
  emulatorLacks(t, 'gvisor', 'a way to read maxSegmentSize');
  needs(t, 'linuxHost');
  const listener = closing(await tcp().maxSegmentSize(1000).bind('127.0.0.1:0').create()).listen();
  closing(await tcp().connect(listener.localAddress()));
  expect(getOption(closing(await listener.accept()), 'maxSegmentSize')).toBeLessThanOrEqual(1000);
});
