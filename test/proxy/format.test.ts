// The bytes of a header, against the specification.
import { SocketAddress } from 'node:net';
import fc from 'fast-check';
import { parseProxyHeader, proxyHeader } from 'sockwright';
import { describe, expect, test } from 'vitest';
import { crc32c } from '../../src/proxy/crc32c.js';
import { HeaderReader } from '../../src/proxy/header-reader.js';
import { TrustedPeers } from '../../src/proxy/trusted-peers.js';
import { CLIENT, FRONT, HEADERS, hex, SIGNATURE } from './support.js';

const read = (bytes) => new HeaderReader().add(Buffer.from(bytes, 'latin1'));
const ipv6 = (address, port) => ({ address, family: 'IPv6', port });
const v2 = (rest) => hex(SIGNATURE + rest);
const path = (text) => Buffer.from(text).toString('hex').padEnd(216, '0');
const NONE = { source: undefined, destination: undefined };
const IPV4 = { source: CLIENT, destination: FRONT };
const IPV6 = { source: ipv6('2001:db8::1', 1), destination: ipv6('::1', 65535) };
const ADDRESSES = 'c0000201 c000020b dc04 01bb';

test.for([
  ['TCP4', HEADERS[1], 1, IPV4],
  ['TCP6', 'PROXY TCP6 2001:db8::1 ::1 1 65535\r\n', 1, IPV6],
  ['UNKNOWN', 'PROXY UNKNOWN\r\n', 1, NONE],
  ['INET', HEADERS[2], 2, IPV4],
  ['INET6', v2(`21 21 0024 20010db8${'1'.padStart(24, '0')} ${'1'.padStart(32, '0')} 0001 ffff`), 2, IPV6],
  [
    'UNIX',
    v2(`21 31 00d8 ${path('\0name')} ${path('/run/a')}`),
    2,
    { source: '\0name', destination: '/run/a' },
  ],
  ['LOCAL', v2('20 00 0000'), 2, NONE],
  [
    'TLVs',
    v2(`21 11 0014 ${ADDRESSES} 02 0002 6869 e0 0000`),
    2,
    IPV4,
    [
      [2, 'hi'],
      [0xe0, ''],
    ],
  ],
])('%s is read and written', ([, bytes, version, addresses, fields = []]) => {
  const tlvs = fields.map(([type, value]) => ({ type, value: Buffer.from(value) }));
  expect(read(bytes).header).toStrictEqual({ version, ...addresses, tlvs });
  expect(proxyHeader(addresses, { version, tlvs })).toEqual(Buffer.from(bytes));
});

test.for([
  ['the longest line', `PROXY UNKNOWN ${'\n'.padEnd(91, 'f')}\r\n`, NONE],
  ['IPv6 in full', 'PROXY TCP6 2001:0DB8:0:0:0:0:0:0001 ::1 1 65535\r\n', IPV6],
  ['LOCAL with addresses', v2(`20 11 000c ${ADDRESSES}`), NONE],
  ['LOCAL with anything', v2('20 ff 0002 ffff'), NONE],
  ['UNSPEC with anything', v2('21 00 0002 ffff'), NONE],
  [
    'nginx’s TCP4 at an IPv6 address',
    'PROXY TCP4 192.0.2.1 ::1 56324 65535\r\n',
    { ...IPV6, source: CLIENT },
  ],
  [
    'nginx’s TCP6 at an IPv4 address',
    'PROXY TCP6 2001:db8::1 192.0.2.11 1 443\r\n',
    { ...IPV6, destination: FRONT },
  ],
  ['UDP', v2(`21 12 000c ${ADDRESSES}`), IPV4],
])('%s is accepted', ([, bytes, addresses]) => {
  expect(read(bytes)).toMatchObject({ header: addresses, length: bytes.length });
});

test.for([
  ['G', 'does not begin with one'],
  ['\x16\x03\x01', 'does not begin with one'],
  ['proxy TCP4', 'does not begin with one'],
  ['PROXY UDP4 1.1.1.1 2.2.2.2 1 2\r\n', 'protocol'],
  ['PROXY TCP4 1.1.1.1 2.2.2.2 1 2\n', 'CR LF'],
  ['PROXY TCP4 1.1.1.1 2.2.2.2 1 2\rx', 'CR LF'],
  ['PROXY TCP4 1.1.1.1 2.2.2.2 1\r\n', 'two ports'],
  ['PROXY TCP4 1.1.1.1  2.2.2.2 1 2\r\n', 'two ports'],
  ['PROXY TCP4 1.1.1.01 2.2.2.2 1 2\r\n', 'address'],
  ['PROXY TCP4 ::1 ::1 1 2\r\n', 'address'],
  ['PROXY TCP6 1.1.1.1 2.2.2.2 1 2\r\n', 'address'],
  ['PROXY TCP6 fe80::1%lo ::1 1 2\r\n', 'address'],
  ['PROXY TCP4 1.1.1.1 2.2.2.2 01 2\r\n', 'port'],
  ['PROXY TCP4 1.1.1.1 2.2.2.2 1 65536\r\n', 'port'],
  [`PROXY UNKNOWN ${'f'.repeat(92)}\r\n`, 'longer than 107'],
  [v2('11'), 'version or command'],
  [v2('22'), 'version or command'],
  [v2('21 41'), 'family or transport'],
  [v2('21 13'), 'family or transport'],
  [v2('21 11 000b'), 'too short'],
  [v2(`21 11 000e ${ADDRESSES} 0200`), 'TLV'],
  [v2(`21 11 0010 ${ADDRESSES} 02 0002 68`), 'TLV'],
  [v2(`21 11 0013 ${ADDRESSES} 03 0004 00000000`), 'checksum'],
  [v2(`21 11 000f ${ADDRESSES} 03 0000`), 'checksum'],
])('bad header %# is refused without waiting for more', ([bytes, reason]) => {
  expect(() => read(bytes)).toThrow(
    expect.objectContaining({ code: 'EPROTO', message: expect.stringContaining(reason) }),
  );
});

test.for([
  ['TLVs where the addresses would be', `20 11 0054 030004bce5951f 04004a ${'00'.repeat(74)}`],
  ['addresses of zeros', `20 11 000c ${'00'.repeat(12)}`],
  ['addresses that read as a TLV', '20 11 000c 0a000901 0a000902 0001 0002'],
  ['addresses that read as a wrong checksum', '20 11 000c 03000901 0a000902 0001 0002'],
  ['an unknown family', '20 f1 0003 010000'],
  ['no transport', `21 10 0012 ${'00'.repeat(18)}`],
])('a family that does not count invents no TLVs from %s', ([, rest]) => {
  expect(read(v2(rest))).toStrictEqual({
    header: { version: 2, ...NONE, tlvs: [] },
    length: v2(rest).length,
  });
});

test('a datagram’s header is written, and read from a view whose memory is then reused', () => {
  const tlvs = [{ type: 2, value: Buffer.from('hi') }];
  const bytes = proxyHeader(IPV4, { type: 'datagram', tlvs });
  expect(bytes).toEqual(v2(`21 12 0011 ${ADDRESSES} 02 0002 6869`));
  const memory = Uint8Array.of(0, ...bytes, 1, 2, 3);
  const parsed = parseProxyHeader(memory.subarray(1));
  memory.fill(0);
  expect(parsed).toStrictEqual({ header: { version: 2, ...IPV4, tlvs }, length: bytes.length });
  expect(parseProxyHeader(Buffer.alloc(0))).toBe(undefined);
  expect(() => parseProxyHeader('PROXY UNKNOWN\r\n')).toThrow('bytes must be');
});

test('a path that is not UTF-8 can still be passed on', () => {
  const { header } = read(v2(`21 31 00d8 2f${'ff'.repeat(107)} ${path('/é')}`));
  expect(header).toMatchObject({ source: `/${'?'.repeat(107)}`, destination: '/é' });
  expect(read(proxyHeader(header)).header).toEqual(header);
});

test('the checksum is that of RFC 3720', () => {
  expect([crc32c(Buffer.alloc(32)), crc32c(Buffer.alloc(32, 0xff))]).toEqual([0x8a9136aa, 0x62a8ab43]);
});

describe('proxyHeader', () => {
  const line = (source, destination) => String(proxyHeader({ source, destination }, { version: 1 }));

  test('gives both addresses one family', () => {
    expect(line('[::ffff:1.2.3.4]:1', '5.6.7.8:2')).toBe('PROXY TCP4 1.2.3.4 5.6.7.8 1 2\r\n');
    expect(line('1.2.3.4:1', '[fe80::1%lo]:2')).toBe('PROXY TCP6 ::ffff:1.2.3.4 fe80::1 1 2\r\n');
    expect(line('', '/run/a')).toBe('PROXY UNKNOWN\r\n');
    expect(proxyHeader(IPV4)).toEqual(HEADERS[2]);
  });

  test.for([
    [[{ source: CLIENT }], 'both source and destination'],
    [[{ src: CLIENT }], 'Unknown key'],
    [[{ ...IPV4, version: 1 }], 'second argument'],
    [[{ ...IPV4, tlvs: [] }], 'second argument'],
    [[{ source: 'localhost:1', destination: FRONT }], 'must have an IP address'],
    [[{ source: '1.2.3.4', destination: FRONT }], 'Malformed address'],
    [[{ source: '/a', destination: FRONT }], 'both be IP addresses'],
    [[{ source: '', destination: '/'.repeat(109) }], '108 bytes'],
    [[IPV4, { type: 'udp' }], 'type must be'],
    [[IPV4, { version: 1, type: 'datagram' }], 'needs version 2'],
    [[IPV4, { version: 3 }], 'version must be'],
    [[IPV4, { version: 1, tlvs: [{ type: 2, value: 'a' }] }], 'need version 2'],
    [[IPV4, { tlvs: [{ type: 256, value: 'a' }] }], 'tlvs[0].type'],
    [[IPV4, { tlvs: [{ type: 2 }] }], 'tlvs[0].value'],
    [[IPV4, { tlvs: [{ type: 2, value: Buffer.alloc(65_521) }] }], 'at most 65535 bytes'],
    [[undefined], 'client must be'],
  ])('refuses bad arguments %#', ([args, message]) => expect(() => proxyHeader(...args)).toThrow(message));
});

test.for([
  ['10.0.0.0/8', ['10.255.0.1', '::ffff:10.0.0.1'], ['11.0.0.0', '::a00:1', 'a00::']],
  ['192.0.2.128/25', ['192.0.2.128', '192.0.2.255'], ['192.0.2.127']],
  ['192.0.2.1', ['192.0.2.1'], ['192.0.2.0']],
  ['::ffff:10.0.0.0/104', ['10.1.1.1'], ['11.1.1.1']],
  ['fe80::/10', ['fe80::1%eth0', 'febf::'], ['fec0::']],
  ['::/0', ['::1'], ['10.0.0.1', '::ffff:10.0.0.1']],
  ['0.0.0.0/0', ['10.0.0.1'], ['::1']],
])('%s takes in just its own addresses', ([subnet, inside, outside]) => {
  const peers = new TrustedPeers([subnet], 'from');
  expect([...inside, ...outside].filter((ip) => peers.hasIp(ip))).toEqual(inside);
});

describe('any header', () => {
  const port = fc.nat(65_535);
  const pairOf = (address) => fc.record({ source: address, destination: address });
  const canonical = (address) => new SocketAddress({ address, family: 'ipv6' }).address;
  const ips = fc.oneof(
    pairOf(fc.record({ address: fc.ipV4(), family: fc.constant('IPv4'), port })),
    pairOf(
      fc
        .tuple(fc.ipV6().map(canonical), port)
        .filter(([address]) => !address.includes('.'))
        .map((parts) => ipv6(...parts)),
    ),
    fc.constant(NONE),
  );
  const value = fc.uint8Array({ maxLength: 20 }).map((bytes) => Buffer.from(bytes));
  const tlvs = fc.array(fc.record({ type: fc.nat(255).filter((type) => type !== 3), value }), {
    maxLength: 3,
  });
  const paths = pairOf(fc.stringMatching(/^\/[a-z/]{0,107}$/));
  const headers = fc.oneof(
    ips.map((addresses) => ({ version: 1, ...addresses, tlvs: [] })),
    fc
      .tuple(fc.oneof(ips, paths), tlvs)
      .map(([addresses, list]) => ({ version: 2, ...addresses, tlvs: list })),
  );
  const encode = (header) => proxyHeader(header, { version: header.version, tlvs: header.tlvs });
  const payloads = fc.oneof(value, fc.constantFrom(HEADERS[1], Buffer.from('\r\n')));

  /** Reads exactly, from a stream of which only `cut` bytes have come at first. */
  function readExactly(stream, cut) {
    const reader = new HeaderReader();
    let taken = 0;
    const upTo = (end) => ({
      peek: (count) =>
        taken < end ? Buffer.from(stream.subarray(taken, Math.min(taken + count, end))) : undefined,
      take: (count) => ((taken += count), count),
    });
    return { header: reader.readFrom(upTo(cut)) ?? reader.readFrom(upTo(stream.length)), taken };
  }

  test('cut at every byte, with the payload right behind it, is read whole and alone', () => {
    const property = fc.property(headers, payloads, (header, payload) => {
      const bytes = encode(header);
      const stream = Buffer.concat([bytes, payload]);
      const outcomes = new Set();
      for (let cut = 1; cut < bytes.length; cut++) {
        const reader = new HeaderReader();
        const early = reader.add(stream.subarray(0, cut));
        outcomes.add(JSON.stringify([early, reader.add(stream.subarray(cut)), readExactly(stream, cut)]));
      }
      const { length } = bytes;
      expect([...outcomes]).toEqual([
        JSON.stringify([undefined, { header, length }, { header, taken: length }]),
      ]);
    });
    fc.assert(property, { seed: 14, numRuns: 150 });
  });

  test('is parsed only once it is whole, whatever its type and payload', () => {
    const property = fc.property(headers, payloads, fc.boolean(), (header, payload, isDatagram) => {
      const type = isDatagram && header.version === 2 ? 'datagram' : 'stream';
      const bytes = proxyHeader(header, { version: header.version, tlvs: header.tlvs, type });
      expect([...bytes.keys()].filter((cut) => parseProxyHeader(bytes.subarray(0, cut)))).toEqual([]);
      expect(parseProxyHeader(Buffer.concat([bytes, payload]))).toEqual({ header, length: bytes.length });
    });
    fc.assert(property, { seed: 14, numRuns: 150 });
  });

  test('with damaged bytes gives the same answer at once and in exact reads, and no error but EPROTO', () => {
    const outcomeOf = (work) => {
      try {
        return work();
      } catch (error) {
        expect(error.code).toBe('EPROTO');
      }
    };
    const damage = fc.array(fc.tuple(fc.nat(), fc.oneof(fc.nat(255), fc.constantFrom(0, 10, 13, 32))));
    const property = fc.property(headers, payloads, damage, (header, payload, changes) => {
      const stream = Buffer.concat([encode(header), payload]);
      for (const [at, byte] of changes.slice(0, 3)) stream[at % stream.length] = byte;
      const [whole, exact] = [outcomeOf(() => read(stream)), outcomeOf(() => readExactly(stream, 1))];
      expect(exact?.header).toEqual(whole?.header);
      expect(outcomeOf(() => parseProxyHeader(stream))).toEqual(whole);
      if (whole) expect(exact.taken).toBe(whole.length);
    });
    fc.assert(property, { seed: 14, numRuns: 1500 });
  });
});
