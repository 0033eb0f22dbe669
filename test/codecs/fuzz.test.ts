// What a kernel, an emulator or a sandbox hands back may be short or malformed. No parser may crash or make values up.
import { isIP } from 'node:net';
import fc from 'fast-check';
import {
  constants,
  getOption,
  receiveDescriptors,
  sendDescriptors,
  setRawOption,
  socketPair,
} from 'sockwright';
import { describe, expect, test } from 'vitest';
import { OPTION_NAMES } from '../../platforms/catalogue/index.js';
import { decodeAddress } from '../../platforms/codecs/address.js';
import { ancillaryDecoder } from '../../platforms/codecs/ancillary.js';
import { controlHeader, encodeControl } from '../../platforms/codecs/control.js';
import { platformFor } from '../../platforms/index.js';
import { needs } from '../support/needs.js';
import { owned } from '../support/sockets.js';

fc.configureGlobal({ seed: 20_261_225, numRuns: 300 });

const MESSAGES = {
  SOL_SOCKET: 'SCM_TIMESTAMPNS SCM_TIMESTAMP SO_MARK SO_RXQ_OVFL SCM_RIGHTS',
  IPPROTO_IP: 'IP_PKTINFO IP_RECVDSTADDR IP_RECVIF IP_ORIGDSTADDR IP_TOS IP_RECVTOS IP_TTL IP_RECVTTL',
  IPPROTO_IPV6: 'IPV6_PKTINFO IPV6_ORIGDSTADDR IPV6_TCLASS IPV6_HOPLIMIT',
  IPPROTO_UDP: 'UDP_GRO',
};
const interfaces = { nameOf: (index) => (index % 2 ? 'eth0' : undefined) };
const bytesUpTo = (maxLength) => fc.uint8Array({ maxLength, size: 'max' }).map((bytes) => Buffer.from(bytes));

const isCount = (value) => Number.isInteger(value) && value >= 0;
const isIpAddress = ({ address, family, port }) => `IPv${isIP(address)}` === family && isCount(port);
const FACTS = {
  destinationIp: isIP,
  localIp: isIP,
  originalDestination: isIpAddress,
  timestampNs: (value) => typeof value === 'bigint',
};

class Refusal extends Error {}

describe.each([
  ['linux', 'x64'],
  ['linux', 'arm'],
  ['darwin', 'arm64'],
  ['freebsd', 'x64'],
  ['win32', 'x64'],
])('%s on %s', (name, architecture) => {
  const platform = platformFor(name, architecture);
  const { headers } = platform;
  const decode = ancillaryDecoder(headers, interfaces);
  const kinds = Object.entries(MESSAGES)
    .flatMap(([level, types]) => types.split(' ').map((type) => [level, type]))
    .filter(([, type]) => headers.find(type) !== undefined);

  /** Random bytes seldom have a family that is known, so most are given one. */
  const sockaddr = fc
    .tuple(bytesUpTo(140), fc.constantFrom('AF_INET', 'AF_INET6', 'AF_UNIX', undefined))
    .map(([bytes, family]) => {
      if (family && bytes.length > 1)
        headers.struct('sockaddr').write(bytes, 'sa_family', headers.number(family));
      return bytes;
    });
  const message = fc
    .tuple(fc.constantFrom(...kinds), fc.oneof(bytesUpTo(4), bytesUpTo(32), sockaddr))
    .map(([[level, type], data]) => encodeControl(headers, level, type, data));
  const messages = fc.array(message, { maxLength: 4 }).map((all) => Buffer.concat(all));

  test('an address of any bytes is a valid one, or none', () => {
    fc.assert(
      fc.property(sockaddr, (bytes) => {
        const address = decodeAddress(headers, bytes, interfaces);
        return typeof address !== 'object' || isIpAddress(address);
      }),
    );
  });

  test('control messages of any length, cut or damaged anywhere, give only valid facts', () => {
    const damage = fc.array(fc.tuple(fc.nat(60), fc.nat(255)), { maxLength: 2 });
    fc.assert(
      fc.property(messages, damage, fc.nat(20), (whole, changes, cut) => {
        for (const [at, byte] of changes) whole[at] = byte;
        const facts = decode(whole.subarray(0, Math.max(0, whole.length - cut)));
        return Object.entries(facts).every(([key, value]) => (FACTS[key] ?? isCount)(value));
      }),
    );
  });

  test('a whole control message is read whatever comes before it, and one that is cut is not read', () => {
    fc.assert(
      fc.property(messages, fc.nat(255), fc.integer({ min: 1, max: 4 }), (before, ttl, missing) => {
        const last = encodeControl(headers, 'IPPROTO_IPV6', 'IPV6_HOPLIMIT', Uint8Array.of(ttl, 0, 0, 0));
        const cut = last.subarray(0, controlHeader(headers).read(last, 'cmsg_len') - missing);
        expect(decode(Buffer.concat([before, last]))).toEqual({ ...decode(before), ttl });
        expect(decode(Buffer.concat([before, cut]))).toEqual(decode(before));
      }),
    );
  });

  test('every option makes a sound value of any reply, or refuses it', () => {
    const isSound = (value) =>
      typeof value === 'object'
        ? Object.values(value ?? {}).every(isSound)
        : value !== undefined && (typeof value !== 'number' || Number.isInteger(value));
    const bindings = OPTION_NAMES.flatMap((option) => platform.binding(option) ?? []);
    const reply = fc.oneof(bytesUpTo(20), bytesUpTo(300), sockaddr);
    fc.assert(
      fc.property(reply, fc.integer(), fc.constantFrom('ipv4', 'ipv6'), (bytes, int, family) => {
        const socket = {
          family,
          type: 'stream',
          interfaces,
          getInt: () => int,
          queryInt: () => int,
          getBytes: (_level, _option, maxLength) => bytes.subarray(0, maxLength),
          localAddress: () => ({ address: family === 'ipv4' ? '127.0.0.1' : '::1', port: 1 }),
          remoteAddress: () => undefined,
          errorFromErrno: () => new Error(),
          refusal: () => new Refusal(),
        };
        for (const { get, cNames } of bindings) {
          try {
            if (!isSound(get(socket))) throw new Error(`${cNames} gave an unsound value`);
          } catch (error) {
            if (!(error instanceof Refusal)) throw error;
          }
        }
      }),
    );
  });
});

test('any number of descriptors arrives in order, behind credentials or not', async (t) => {
  needs(t, 'linux');
  const pool = [owned(), owned(), owned('ipv4', 'datagram')];
  const cookies = (sockets) => sockets.map((socket) => getOption(socket, 'socketCookie'));
  const sent = fc.array(fc.constantFrom(...pool), { maxLength: 253, size: 'max' });
  const type = fc.constantFrom('stream', 'datagram', 'seqpacket');
  await fc.assert(
    fc.asyncProperty(sent, type, fc.nat(1), async (sockets, type, withCredentials) => {
      const [near, far] = socketPair({ type });
      setRawOption(far, constants.SOL_SOCKET, constants.SO_PASSCRED, withCredentials);
      await sendDescriptors(near, sockets, Buffer.from('x'));
      const received = (await receiveDescriptors(far)).sockets;
      const got = cookies(received);
      for (const socket of [near, far, ...received]) socket.close();
      expect(got).toEqual(cookies(sockets));
    }),
    { numRuns: 30 },
  );
});
