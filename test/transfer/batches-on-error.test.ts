// sendBatch with onError, which skips what cannot be sent.
import { sendBatch, socketPair } from 'sockwright';
import { describe, expect, test, vi } from 'vitest';
import { withKernel } from '../support/kernel.js';
import { needs } from '../support/needs.js';
import { boundDgram, boundUdp, closing, failureOf, receiveText } from '../support/sockets.js';

const bytes = (text) => Buffer.from(text);
const TOO_LONG = Buffer.alloc(70_000);

describe.each(['in one call', 'one by one'])('%s', (way) => {
  test.for(['OwnedSocket', 'dgram.Socket'])(
    '%s reports the invalid and the refused in order',
    async (kind) => {
      if (way === 'one by one') withKernel({ sendMany: undefined });
      const [sender, receiver] = [kind === 'OwnedSocket' ? boundUdp() : await boundDgram(), boundUdp()];
      const [to, failures] = [receiver.localAddress(), []];
      const batch = [
        { data: TOO_LONG, to },
        { data: bytes('a'), to },
        { data: bytes('-'), to: { ...to, port: 0 } },
        { data: bytes('b'), to },
        { data: TOO_LONG, to },
        { data: 'text', to },
        null,
        { data: bytes('-'), too: to },
        { data: bytes('c'), to },
        { data: bytes('-'), to, interface: 'no-such' },
      ];
      await sendBatch(sender, batch, { onError: (error, index) => failures.push([index, error]) });
      expect(failures).toMatchObject([
        [0, { code: 'EMSGSIZE', port: to.port }],
        [2, { code: 'ERR_OUT_OF_RANGE' }],
        [4, { code: 'EMSGSIZE' }],
        [5, { code: 'ERR_INVALID_ARG_TYPE' }],
        [6, { code: 'ERR_INVALID_ARG_TYPE' }],
        [7, { code: 'ERR_INVALID_ARG_VALUE' }],
        [9, { code: 'ENODEV' }],
      ]);
      for (const text of 'abc') expect(await receiveText(receiver)).toBe(text);
    },
  );
});

test('each datagram of a refused bundle is reported, over several turns', async (t) => {
  needs(t, 'linux');
  const [receiver, onError] = [boundUdp(), vi.fn()];
  // Without a peer, the kernel refuses bare bytes.
  const batch = [...Array(1500).fill(bytes('-')), { data: bytes('a'), to: receiver.localAddress() }];
  await sendBatch(boundUdp(), batch, { onError });
  expect(onError.mock.calls.map(([{ code }, index]) => `${code} ${index}`)).toEqual(
    Array.from({ length: 1500 }, (_, index) => `EDESTADDRREQ ${index}`),
  );
  expect(await receiveText(receiver)).toBe('a');
});

test('a time limit and a close still reject, and sent is the index at which to go on', async (t) => {
  needs(t, 'linux');
  const [[sender, receiver], onError] = [socketPair({ type: 'datagram' }).map(closing), vi.fn()];
  const batch = [null, null, ...Array(5000).fill(bytes('x'))];
  const { code, sent } = await failureOf(sendBatch(sender, batch, { onError, timeoutMs: 100 }));
  expect([code, onError.mock.calls.map(([, index]) => index)]).toEqual(['ETIMEDOUT', [0, 1]]);
  for (let index = 2; index < sent; index++) await receiveText(receiver);
  expect((await failureOf(receiver.receive(Buffer.alloc(1), { timeoutMs: 1 }))).code).toBe('ETIMEDOUT');
  const closed = failureOf(sendBatch(sender, batch.slice(2), { onError }));
  sender.close();
  expect([(await closed).code, onError.mock.calls.length]).toEqual(['EBADF', 2]);
});

test('onError may close the socket or throw, and must be a function', async () => {
  const [sender, receiver, mistake] = [boundUdp(), boundUdp(), new Error('mine')];
  const batch = [null, { data: bytes('a'), to: receiver.localAddress() }];
  expect((await failureOf(sendBatch(sender, batch, { onError: true }))).message).toMatch('onError must be');
  const onError = () => {
    sender.close();
    throw mistake;
  };
  expect(await failureOf(sendBatch(sender, batch, { onError }))).toBe(mistake);
  expect(await receiveText(receiver)).toBe('a');
});
