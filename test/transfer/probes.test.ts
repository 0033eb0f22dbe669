// What relay and acceptProxy do on a Node whose internals are not as they expect.
import { expect, test } from 'vitest';
import { peerNameProbe } from '../../native/node/preamble.js';
import { readStopProbe, streamStateProbe } from '../../native/node/take-over.js';
import { runProgram } from '../support/programs.js';

const without = (probe, source) => runProgram(source, { env: { SOCKWRIGHT_FAIL_PROBES: probe } });

const RELAY = `
  const listener = await sw.tcp().bind('127.0.0.1:0').listenOwned();
  const pair = async () => [await sw.tcp().connectOwned(listener.localAddress()), await listener.accept()];
  const [[client, front], [back, upstream]] = [await pair(), await pair()];
  const ends = [front.toStream(), back.toStream()];
  await client.sendAll(Buffer.from('hello'));
  client.shutdown('write');
  upstream.shutdown('write');
  const error = await failure(() => sw.relay(...ends));
  const passed = error ? 0 : (await upstream.receive(Buffer.alloc(9), { atLeast: 5 })).length;
  report({ code: error?.code, passed, isOpen: !ends[0].destroyed, readByNode: ends[0].bytesRead });
  process.exit();`;

test('this Node passes their probes', () => {
  expect([peerNameProbe, readStopProbe, streamStateProbe].filter((probe) => !probe.passes())).toEqual([]);
});

test('without readStop, a relay copies through the streams', async () => {
  expect(await without('readStop', RELAY)).toEqual({ passed: 5, isOpen: false, readByNode: 5 });
});

test('without streamState, a relay refuses a net.Socket and leaves it open', async () => {
  expect(await without('streamState', RELAY)).toMatchObject({ code: 'ENOTSUP', isOpen: true });
});

test('without peerName, acceptProxy is refused', async () => {
  const source = "report(await failure(() => sw.acceptProxy(net.createServer(), { from: ['::1'] })));";
  expect(await without('peerName', source)).toMatchObject({ code: 'ENOTSUP' });
});
