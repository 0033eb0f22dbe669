// Connections whose protocol is not known, relays, and what a drain costs.
import { once } from 'node:events';
import net from 'node:net';
import { Readable } from 'node:stream';
import { setTimeout as delay } from 'node:timers/promises';
import { drain, relay } from 'sockwright';
import { beforeEach, describe, expect, test, vi } from 'vitest';
import { drainConnections, drainServer } from '../../src/sharing/drain/server.js';
import { emulatorLacks, needs } from '../support/needs.js';
import { runProgram } from '../support/programs.js';
import {
  closing,
  connectedPair,
  connectTo,
  listening,
  ownedPair,
  readAll,
  receiveText,
} from '../support/sockets.js';
import {
  addressOf,
  clientOf,
  connectionHeadersIn,
  GET,
  hears,
  HTTP1_SERVERS,
  RAW_SERVERS,
  serve,
  staysPending,
} from './drain-support.js';

const [TCP] = RAW_SERVERS;
/** Longer than the kernel needs to tell the order of a quick exchange. */
const LONG_WAIT_MS = 400;

/** Answers 'fast' at once, and keeps the socket of any other request in `asked`. */
async function answering(kind, greeting = '') {
  let onAsked;
  const asked = new Promise((resolve) => (onAsked = resolve));
  const server = await serve(kind, (socket) => {
    socket
      .setNoDelay()
      .on('data', (text) => (String(text) === 'fast' ? socket.write('quick') : onAsked(socket)));
    if (greeting) socket.write(greeting);
  });
  return { server, asked, client: await clientOf(server, kind) };
}

describe.for(RAW_SERVERS)('$name', (kind) => {
  beforeEach((t) => void (kind.isUnix && needs(t, 'posix')));

  test.for(['an answer', 'an answer, in two pieces', 'a greeting', 'an answer during the drain'])(
    'a request that follows %s is waited for',
    async (after) => {
      const { server, asked, client } = await answering(kind, after === 'a greeting' ? 'quick' : '');
      let drained = after.endsWith('drain') && drain(server, { idleTimeoutMs: 100 });
      if (after !== 'a greeting') client.write('fast');
      await hears(client, 'quick');
      for (const piece of after.endsWith('pieces') ? ['sl', 'ow'] : ['slow']) client.write(piece);
      const socket = await asked;
      drained ||= drain(server, { idleTimeoutMs: 100 });
      expect(await staysPending(drained, LONG_WAIT_MS)).toBe(true);
      socket.write('late');
      await client.ended;
      expect([client.text, await drained]).toEqual(['quicklate', { forced: 0 }]);
    },
  );

  test('a download to a reader that pauses arrives whole', async () => {
    const chunks = Array(256).fill(Buffer.alloc(1 << 16));
    const server = await serve(kind, (socket) => Readable.from(chunks).pipe(socket));
    const client = (await clientOf(server, kind)).pause();
    const drained = drain(server, { idleTimeoutMs: 50 });
    expect(await staysPending(drained, 200)).toBe(true);
    await client.resume().ended;
    expect([client.text.length, await drained]).toEqual([16 << 20, { forced: 0 }]);
  });
});

test.for([1, 20])('a connection that had %i quick answers before the drain is idle', async (count, t) => {
  emulatorLacks(t, 'gvisor', 'the times in TCP_INFO');
  needs(t, 'linux');
  emulatorLacks(t, 'qemu', 'TCP_INFO');
  const { server, client } = await answering(TCP);
  for (let i = 1; i <= count; i++) {
    client.write('fast');
    await hears(client, 'quick'.repeat(i));
  }
  expect(await drain(server, { idleTimeoutMs: 20, timeoutMs: 3000 })).toEqual({ forced: 0 });
});

test('a request that the program has not begun to read is waited for', async () => {
  const { client, accepted, server } = await connectTo(
    await listening(net.createServer({ pauseOnConnect: true })),
  );
  await new Promise((resolve) => client.write('question', resolve));
  const drained = drain(server, { idleTimeoutMs: 20 });
  expect(await staysPending(drained, 200)).toBe(true);
  accepted.pipe(accepted);
  expect([String(await readAll(client)), await drained]).toEqual(['question', { forced: 0 }]);
});

test('a stall of the event loop is not idle time', async () => {
  const { accepted, server } = await connectedPair();
  const drained = drain(server, { idleTimeoutMs: 300 });
  Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 400);
  await delay(40);
  expect([accepted.destroyed, await drained]).toEqual([false, { forced: 0 }]);
});

test('a client that has ended its side is waited for', async () => {
  const { client, accepted, server } = await connectTo(
    await listening(net.createServer({ allowHalfOpen: true })),
  );
  const drained = drain(server, { idleTimeoutMs: 50 });
  client.end('upload');
  await once(
    accepted.on('data', () => accepted.write('got it, ')),
    'end',
  );
  expect(await staysPending(drained, 200)).toBe(true);
  accepted.end('checksum');
  expect([String(await readAll(client)), await drained]).toEqual(['got it, checksum', { forced: 0 }]);
});

test('a relay is waited for, busy or silent, and is not lasting', async () => {
  const backend = await listening();
  const proxy = await serve(TCP, (socket) => relay(socket, net.connect(addressOf(backend))).catch(() => {}));
  const [client, [source]] = await Promise.all([clientOf(proxy), once(backend, 'connection')]);
  const draining = drainServer(proxy, 20);
  for (const pauseMs of [5, 5, 5, 5, 5, 100]) {
    source.write('.');
    await delay(pauseMs);
  }
  expect([draining.open, draining.lasting]).toEqual([1, 0]);
  closing(source).end('end');
  await Promise.all([client.ended, draining.done]);
  expect([client.text, draining.forced]).toEqual(['......end', 0]);
});

test('drainConnections looks after sockets that no server counts', async () => {
  const [[client, accepted], idle] = [await ownedPair(), await connectedPair()];
  const stream = closing(accepted.toStream());
  await client.send(Buffer.from('question'));
  await once(stream, 'data');
  const draining = drainConnections([stream, idle.accepted], 10);
  await once(idle.accepted, 'close');
  expect([await staysPending(draining.done), draining.open]).toEqual([true, 1]);
  stream.write('answer');
  await draining.done;
  expect([await receiveText(client), draining.open, draining.forced]).toEqual(['answer', 0, 0]);
  await drainConnections([], 10).done;
});

test("a connection that was unref'd is waited for, and counted when it is given up", async () => {
  const { accepted, server } = await connectedPair();
  accepted.unref();
  expect(await drain(server, { idleTimeoutMs: 10, timeoutMs: 50 })).toEqual({ forced: 1 });
});

test('two copies of the package drain one server, and both count what either forces', async () => {
  vi.resetModules();
  const other = await import('../../src/sharing/drain/server.js');
  expect(other.drainServer).not.toBe(drainServer);
  const server = await serve(
    HTTP1_SERVERS[0],
    (request, response) => request.method === 'GET' && setImmediate(() => response.end()),
  );
  const [served, stuck] = [await clientOf(server), await clientOf(server)];
  const drains = [drainServer(server, 600_000), other.drainServer(server, 600_000)];
  stuck.write(GET.replace('GET', 'DELETE'));
  served.write(GET.repeat(2));
  await served.ended;
  expect(connectionHeadersIn(served.text)).toEqual(['keep-alive', 'close']);
  drains[0].force();
  await Promise.all(drains.map(({ done }) => done));
  expect(drains.map(({ forced }) => forced)).toEqual([1, 1]);
});

test("draining many servers walks the thread's handles once, and finds a connection that came since", async () => {
  const [pairs, late] = [
    await Promise.all(Array.from({ length: 30 }, () => connectedPair())),
    await listening(),
  ];
  const walks = vi.spyOn(process, '_getActiveHandles');
  const drains = pairs.map(({ server }) => drain(server, { idleTimeoutMs: 10 }));
  expect(walks).toHaveBeenCalledTimes(1);
  walks.mockRestore();
  await connectTo(late);
  drains.push(drain(late, { idleTimeoutMs: 10, timeoutMs: 20_000 }));
  expect(await Promise.all(drains)).toEqual(Array(31).fill({ forced: 0 }));
});

test('a drain of plain HTTP uses nothing that is deprecated', async () => {
  const program = `
    const server = http.createServer((request, response) => response.end('hello'));
    await once(server.listen(0, '127.0.0.1'), 'listening');
    const [idle, busy] = [1, 2].map(() => net.connect(server.address().port, '127.0.0.1'));
    await Promise.all([idle, busy].map((client) => (client.write(${JSON.stringify(GET)}), once(client, 'data'))));
    busy.write(${JSON.stringify(GET)});
    report(await sw.drain(server, { idleTimeoutMs: 50 }));
  `;
  expect(await runProgram(program, { nodeArgs: ['--throw-deprecation'] })).toEqual({ forced: 0 });
});
