// What the drain of an OwnedSocket does with the connections that its program has not accepted yet.
import { once } from 'node:events';
import net from 'node:net';
import { text } from 'node:stream/consumers';
import { drain, getOption, OwnedSocket, tcp, unix } from 'sockwright';
import { describe, expect, test, vi } from 'vitest';
import { needs } from '../support/needs.js';
import { runProgram, socketPath } from '../support/programs.js';
import { closing, failureOf, receiveText } from '../support/sockets.js';

const ANY = '127.0.0.1:0';
const NAMES = ['a', 'b', 'c'];
const listenOwned = async (builder = tcp()) => closing(await builder.bind(ANY).listenOwned());

/** Resolves once the kernel has queued a request for each name, to the promise of their answers or error codes. */
async function queue(listener) {
  const address = listener.localAddress();
  const answers = [];
  for (const name of NAMES) {
    const client = closing(
      typeof address === 'string' ? net.connect(address) : net.connect(address.port, address.address),
    );
    await once(client, 'connect');
    await new Promise((resolve) => client.write(name, resolve));
    answers.push(text(client).catch(({ code }) => code));
  }
  return { answers: Promise.all(answers) };
}

async function echo(client) {
  await client.sendAll(Buffer.from(await receiveText(client)));
  client.close();
}

async function echoAll(listener) {
  for await (const client of listener.connections()) void echo(client);
}

describe('a drain takes the queue', () => {
  test.for([
    ['listenOwned', () => listenOwned()],
    ['create() and listen()', async () => closing(await tcp().bind(ANY).create()).listen()],
    ['a builder with configure()', () => listenOwned(tcp().configure(() => {}))],
    ['a Unix path', async (t) => (needs(t, 'posix'), closing(await unix().bind(socketPath()).listenOwned()))],
    [
      'the last duplicate of a group',
      async () => {
        const group = await tcp().bind(ANY).group(1);
        const last = closing(group.duplicate(0));
        group.close();
        return last;
      },
    ],
  ])('of %s, and a loop that starts later serves it', async ([, open], t) => {
    const listener = await open(t);
    const { answers } = await queue(listener);
    const draining = drain(listener);
    await new Promise(setImmediate);
    await echoAll(listener);
    expect([await answers, await draining]).toEqual([NAMES, { forced: 0 }]);
  });

  test("and accept() gives it with the listener's options, also after close(), and then EBADF", async () => {
    const listener = await listenOwned(tcp().noDelay());
    const { answers } = await queue(listener);
    const draining = drain(listener);
    listener.close();
    for (let left = NAMES.length; left > 0; left--) {
      const client = await listener.accept();
      expect(getOption(client, 'noDelay')).toBe(true);
      await echo(client);
    }
    expect([await answers, await draining]).toEqual([NAMES, { forced: 0 }]);
    expect((await failureOf(listener.accept())).code).toBe('EBADF');
  });

  test('and counts what is never taken or finished', async () => {
    const listener = await listenOwned();
    await queue(listener);
    const draining = drain(listener, { timeoutMs: 300 });
    (await listener.accept()).close();
    closing(await listener.accept());
    expect(await draining).toEqual({ forced: 2 });
  });

  test('and without a limit gives up on a program that never takes it', async (t) => {
    const listener = await listenOwned();
    await queue(listener);
    vi.useFakeTimers({ toFake: ['setInterval', 'clearInterval'] });
    t.onTestFinished(() => vi.useRealTimers());
    const draining = drain(listener);
    const client = await listener.accept();
    // A program that is busy with one connection may come back for the next.
    vi.advanceTimersByTime(60_000);
    await echo(client);
    await echo(await listener.accept());
    vi.advanceTimersByTime(10_000);
    expect(await draining).toEqual({ forced: 1 });
  });

  test('and counts what it has no descriptors for', async (t) => {
    needs(t, 'linux', 'prlimit', 'acceptQueue');
    const result = await runProgram(
      `const listener = await sw.tcp().bind('${ANY}').listenOwned();
       const [clients, held] = [[], []];
       while (clients.length < 3) clients.push(await sw.tcp().connectOwned(listener.localAddress()));
       await failure(() => { for (;;) held.push(fs.openSync('/dev/null')); });
       fs.closeSync(held.pop());
       const draining = sw.drain(listener);
       (await listener.accept()).close();
       report(await draining);`,
      { prefix: ['prlimit', '--nofile=128'] },
    );
    expect(result).toEqual({ forced: 2 });
  });

  test('of an adopted socket whose loop is busy', async () => {
    const listener = closing(OwnedSocket.adopt((await listenOwned()).release()));
    const { answers } = await queue(listener);
    let draining;
    for await (const client of listener.connections()) {
      draining ??= drain(listener);
      await echo(client);
    }
    expect([await answers, await draining]).toEqual([NAMES, { forced: 0 }]);
  });
});

test.for([
  ['a duplicate', (other) => other.duplicate()],
  [
    'an adopted descriptor that nothing accepts from',
    (other) => OwnedSocket.adopt(other.duplicate().release()),
  ],
])('the drain of %s leaves the queue to the other owner', async ([, share]) => {
  const other = await listenOwned();
  const { answers } = await queue(other);
  expect(await drain(share(other))).toEqual({ forced: 0 });
  void echoAll(other);
  expect(await answers).toEqual(NAMES);
});

test('closing a drained listener rejects the accept that waits, and later ones', async () => {
  const listener = await listenOwned();
  const waiting = failureOf(listener.accept());
  await drain(listener);
  listener.close();
  expect([await waiting, await failureOf(listener.accept())]).toMatchObject([
    { code: 'EBADF' },
    { code: 'EBADF' },
  ]);
});

test.for([
  ['close', (server) => server.close()],
  ['drain', (server) => drain(server)],
])("a server's %s calls off a builder's listen that is under way", async ([, end]) => {
  const server = closing(net.createServer());
  const listening = failureOf(tcp().bind('localhost:0').listen(server));
  await end(server);
  expect([(await listening).code, server.listening]).toEqual(['EBADF', false]);
  expect((await tcp().bind(ANY).listen(server)).listening).toBe(true);
});

test('an abort ends a connection that has only just become a stream', async () => {
  const [listener, controller] = [await listenOwned(), new AbortController()];
  await queue(listener);
  const draining = failureOf(drain(listener, { signal: controller.signal, timeoutMs: 600_000 }));
  const stream = (await listener.accept()).toStream();
  controller.abort();
  expect([(await draining).name, stream.destroyed]).toEqual(['AbortError', true]);
});
