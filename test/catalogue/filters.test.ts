import { attachFilter, constants, detachFilter, setRawOption } from 'sockwright';
import { expect, test } from 'vitest';
import { emulatorLacks, needs } from '../support/needs.js';
import { boundUdp, failureOf, owned, receiveText } from '../support/sockets.js';

const program = (...lines) => lines.map(([code, jt, jf, k]) => ({ code, jt, jf, k }));
const KEEP_ALL = [0x06, 0, 0, 0xffff_ffff];
const UDP_HEADER_BYTES = 8;
/** Keeps a datagram whose first byte is 'y'. */
const ONLY_YES = program(
  [0x30, 0, 0, UDP_HEADER_BYTES],
  [0x15, 0, 1, 'y'.charCodeAt(0)],
  KEEP_ALL,
  [0x06, 0, 0, 0],
);

function udpPair(t) {
  needs(t, 'linux');
  const [sender, receiver] = [owned('ipv4', 'datagram'), boundUdp()];
  async function firstOf(...texts) {
    for (const text of texts) await sender.send(Buffer.from(text), { to: receiver.localAddress() });
    return receiveText(receiver);
  }
  return { receiver, firstOf };
}

test('a filter drops or cuts datagrams, until it is replaced or detached', async (t) => {
  const { receiver, firstOf } = udpPair(t);
  attachFilter(receiver, ONLY_YES);
  expect(await firstOf('no', 'never', 'yes')).toBe('yes');
  attachFilter(receiver, program([0x06, 0, 0, UDP_HEADER_BYTES + 3]));
  expect(await firstOf('nothing')).toBe('not');
  emulatorLacks(t, 'qemu', 'SO_DETACH_FILTER');
  detachFilter(receiver);
  expect(await firstOf('nothing')).toBe('nothing');
  expect(await failureOf(() => detachFilter(receiver))).toMatchObject({
    code: 'ENOENT',
    message: expect.stringContaining('has no filter'),
  });
});

test.for(
  [
    ['no array', 'udp port 53', 'ERR_INVALID_ARG_TYPE', 'an array'],
    ['no instructions', [], 'ERR_OUT_OF_RANGE', 'from 1 to 4096'],
    ['too many', Array(2 ** 32 - 1), 'ERR_OUT_OF_RANGE', 'from 1 to 4096'],
    ['a hole', Array(1), 'ERR_INVALID_ARG_TYPE', 'program[0]'],
    ['a missing field', [{ code: 6, k: 0 }], 'ERR_INVALID_ARG_TYPE', 'program[0].jt'],
    ['a code too large', program([0x1_0006, 0, 0, 0]), 'ERR_OUT_OF_RANGE', 'program[0].code'],
    ['a jump too large', program(KEEP_ALL, [0x15, 0, 256, 0]), 'ERR_OUT_OF_RANGE', 'program[1].jf'],
    ['a negative operand', program([0x06, 0, 0, -1]), 'ERR_OUT_OF_RANGE', 'program[0].k'],
    ['a jump past the end', program([0x15, 9, 9, 0], KEEP_ALL), 'EINVAL', 'stay inside the program'],
    ['no return', program([0x30, 0, 0, 0]), 'EINVAL', 'must return'],
  ].map(([title, bad, code, words]) => [title, { bad: () => bad, code, words }]),
)('a program with %s is refused, and the old one stays', async ([, { bad, code, words }], t) => {
  const { receiver, firstOf } = udpPair(t);
  attachFilter(receiver, ONLY_YES);
  expect(await failureOf(() => attachFilter(receiver, bad()))).toMatchObject({
    code,
    message: expect.stringContaining(words),
  });
  expect(await firstOf('no', 'yes')).toBe('yes');
});

test('a locked filter cannot be detached, and the error says why', async (t) => {
  const { receiver } = udpPair(t);
  emulatorLacks(t, 'qemu', 'SO_LOCK_FILTER');
  attachFilter(receiver, ONLY_YES);
  setRawOption(receiver, constants.SOL_SOCKET, constants.SO_LOCK_FILTER, 1);
  expect((await failureOf(() => detachFilter(receiver))).message).toMatch(/EPERM.*SO_LOCK_FILTER/);
});
