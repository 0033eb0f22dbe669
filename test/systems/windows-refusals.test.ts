// Windows does not close a non-blocking socket with a linger time, and takes a client's fastOpen to no effect. Other
// systems are told that they do the same.
import { once } from 'node:events';
import net from 'node:net';
import { getOption, prepare, setOption, supervise, tcp } from 'sockwright';
import { beforeEach, expect, test } from 'vitest';
import { platform } from '../../native/system.js';
import { win32 } from '../../platforms/win32.js';
import { get, HOST, optionsFor, program, siteOnAnySystem, supervised } from '../supervisor/harness.js';
import { needs } from '../support/needs.js';
import { closing, connectedPair, failureOf, listening, ownedPair } from '../support/sockets.js';

const REFUSED = { code: 'ENOTSUP', option: 'lingerMs', message: expect.stringContaining('OwnedSocket') };
const errorOf = async (emitter) => (await once(closing(emitter), 'error'))[0];

beforeEach(() => {
  const { refusals } = platform();
  Object.assign(platform(), { refusals: win32.refusals });
  return () => void Object.assign(platform(), { refusals });
});

test("one of Node's sockets takes 0 and null, and no linger time", async () => {
  const { client, server } = await connectedPair();
  for (const target of [client, server])
    expect(await failureOf(() => setOption(target, 'lingerMs', 1000))).toMatchObject(REFUSED);
  for (const value of [0, null]) {
    setOption(client, 'lingerMs', value);
    expect(getOption(client, 'lingerMs')).toBe(value);
  }
});

test('nor does it get one from a builder or from prepare', async () => {
  const { port } = (await listening()).address();
  const options = { lingerMs: 1000 };
  const errors = [
    await failureOf(tcp().lingerMs(1000).connect(`127.0.0.1:${port}`)),
    await failureOf(tcp().lingerMs(1000).bind('127.0.0.1:0').listen()),
    await errorOf(prepare(new net.Socket(), options).connect(port, '127.0.0.1')),
    await errorOf(prepare(net.createServer(), options).listen(0, '127.0.0.1')),
  ];
  expect(errors).toMatchObject(Array(4).fill(REFUSED));
});

test('an OwnedSocket takes one, and stays owned until it is taken off', async () => {
  const [client] = await ownedPair();
  setOption(client, 'lingerMs', 1000);
  expect(await failureOf(() => client.toStream())).toMatchObject(REFUSED);
  setOption(client, 'lingerMs', null);
  expect(closing(client.toStream()).writable).toBe(true);
});

test('a reload whose config adds one fails, and the old workers go on', { timeout: 180_000 }, async (t) => {
  const { supervisor, port, pids } = await supervised(t, await siteOnAnySystem(t), { workers: 1 });
  const [old] = pids();
  const config = { defaults: { lingerMs: 1000 } };
  await expect(supervisor.reload({ config })).rejects.toThrow('linger time');
  expect((await get(port)).pid).toBe(old);
});

test(
  "a supervised listener takes none, since it travels in Node's handles",
  { timeout: 180_000 },
  async (t) => {
    const listen = `await (await import('sockwright')).tcp().lingerMs(1000).bind({ host: '${HOST}', port }).listenOwned();`;
    const place = await siteOnAnySystem(t, program({ listen }));
    expect(await failureOf(supervise(optionsFor(place, { workers: 1 })))).toMatchObject({
      code: 'ENOTSUP',
      message: expect.stringContaining('linger time'),
    });
  },
);

test('a prepared client is refused fastOpen', async (t) => {
  needs(t, 'linux');
  const { port } = (await listening()).address();
  const client = prepare(new net.Socket(), { fastOpen: 1 }).connect(port, '127.0.0.1');
  expect(await errorOf(client)).toMatchObject({ code: 'ENOTSUP', option: 'fastOpen' });
});
