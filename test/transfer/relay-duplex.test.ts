// Relays of streams that are no sockets, and what a relay's error says of its cause.
import { once } from 'node:events';
import http2 from 'node:http2';
import net from 'node:net';
import { Duplex, PassThrough, Readable, Writable } from 'node:stream';
import { drain, relay, tcp } from 'sockwright';
import { describe, expect, test } from 'vitest';
import { typeErrors } from '../support/compiler.js';
import { needs } from '../support/needs.js';
import { runProgram, saveProgram } from '../support/programs.js';
import {
  closing,
  connectedPair,
  connectTo,
  failureOf,
  listening,
  ownedPair,
  readAll,
} from '../support/sockets.js';
import { errorOf, until } from '../support/waiting.js';
import { pattern, sha256 } from './support.js';

/** A CONNECT stream over HTTP/2, relayed to a TCP connection: the client's stream and the backend's socket. */
async function tunnel(options) {
  const server = await listening(http2.createServer());
  const session = closing(http2.connect(`http://127.0.0.1:${server.address().port}`));
  const near = session.request({ ':method': 'CONNECT', ':authority': 'backend:1' });
  const [[stream], { client, accepted: far }] = await Promise.all([once(server, 'stream'), connectedPair()]);
  far.allowHalfOpen = true;
  stream.respond();
  return { near, far, stream, client, running: relay(stream, client, options) };
}

describe('an HTTP/2 stream', () => {
  test.for(['near', 'far'])('carries a megabyte each way, when the %s side ends first', async (first) => {
    const { running, ...ends } = await tunnel();
    const [early, late] = first === 'near' ? [ends.near, ends.far] : [ends.far, ends.near];
    const [question, answer] = [pattern(1 << 20, 1), pattern(1 << 20, 2)];
    early.end(question);
    expect(sha256(await readAll(late))).toBe(sha256(question));
    late.end(answer);
    expect(sha256(await readAll(early))).toBe(sha256(answer));
    expect(await running).toEqual({ sent: 1 << 20, received: 1 << 20 });
  });

  test('that is cancelled resets the backend', async () => {
    const { near, far, running } = await tunnel();
    const reset = errorOf(far.resume());
    near.on('error', () => {}).destroy(new Error('cancelled'));
    expect(await failureOf(running)).toMatchObject({ side: 'client' });
    expect((await reset).code).toBe('ECONNRESET');
  });

  test("gets an error for the backend's reset", async () => {
    const { near, far, running } = await tunnel();
    const failed = errorOf(near.resume());
    far.resetAndDestroy();
    expect(await failureOf(running)).toMatchObject({ code: 'ECONNRESET', side: 'upstream' });
    expect((await failed).code).toBe('ERR_HTTP2_STREAM_ERROR');
  });

  test('is detached in mid-stream, and relayed anew without loss', async () => {
    const { near, far, stream, client, running } = await tunnel();
    const bytes = pattern(4 << 20);
    const arrived = readAll(far);
    near.resume().end(bytes);
    await until(() => running.sent > 0);
    expect(await running.detach()).toBe(true);
    const second = relay(stream, client);
    expect(sha256(await arrived)).toBe(sha256(bytes));
    far.end();
    expect((await running).sent + (await second).sent).toBe(bytes.length);
  });
});

describe('any Duplex', () => {
  test('may be a transform, or made of two streams', async () => {
    let written = '';
    const sink = new Writable({ write: (chunk, _encoding, done) => ((written += chunk), done()) });
    const client = Duplex.from({
      readable: Readable.from([Buffer.from('echo')], { objectMode: false }),
      writable: sink,
    });
    const running = relay(client, new PassThrough());
    expect([await running, written]).toEqual([{ sent: 4, received: 4 }, 'echo']);
  });

  test('that never runs dry is read no faster than its receiver takes it, and can be detached', async () => {
    let made = 0;
    const endless = new Duplex({
      read: () => endless.push(Buffer.alloc(1000, (made += 1000) / 1000)),
      write: (_chunk, _encoding, done) => done(),
    });
    let taken = 0;
    const slow = new Duplex({
      read() {},
      write: (chunk, _encoding, done) => setImmediate(() => ((taken += chunk.length), done())),
    });
    const running = relay(endless, slow);
    await until(() => taken > 8 << 20);
    expect(made - taken).toBeLessThan(2 << 20);
    expect(await running.detach()).toBe(true);
    expect([(await running).sent, taken + endless.readableLength]).toEqual([taken, made]);
  });

  test('passes its error on, and is refused in object mode', async () => {
    const [failing, other] = [new PassThrough(), new PassThrough()];
    expect((await failureOf(relay(failing, new PassThrough({ objectMode: true })))).message).toContain(
      'object mode',
    );
    const running = relay(failing, other);
    failing.destroy(new Error('broken'));
    expect(await failureOf(running)).toMatchObject({ message: 'broken', side: 'client' });
    expect(other.errored).toMatchObject({ code: 'ECONNRESET' });
  });
});

test.for(['timeoutMs', 'idleTimeoutMs', 'halfCloseTimeoutMs'])(
  'ETIMEDOUT names %s, which may be a fraction',
  async (limit) => {
    const [[near, client], [upstream]] = [await ownedPair(), await ownedPair()];
    near.shutdown('write');
    const others = { timeoutMs: Infinity, idleTimeoutMs: Infinity, halfCloseTimeoutMs: Infinity };
    expect(await failureOf(relay(client, upstream, { ...others, [limit]: 10.5 }))).toMatchObject({
      code: 'ETIMEDOUT',
      limit,
    });
  },
);

test.for([
  [
    'a server',
    async () => {
      const { server, accepted } = await connectTo(await listening(net.createServer()));
      return [server, accepted];
    },
  ],
  [
    'an OwnedSocket',
    async () => {
      const [, accepted, listener] = await ownedPair();
      return [listener, accepted];
    },
  ],
  [
    "an OwnedSocket's stream",
    async () => {
      const [, accepted, listener] = await ownedPair();
      return [listener, accepted.toStream()];
    },
  ],
])('a relay that the drain of %s cuts blames no side', async ([, open]) => {
  const [listener, client] = await open();
  const running = relay(client, closing(await tcp().connectOwned((await listening()).address())));
  const failure = failureOf(running);
  expect(await drain(listener, { timeoutMs: 1 })).toEqual({ forced: 1 });
  expect(await failure).toMatchObject({ code: 'EBADF', message: expect.stringContaining('drain') });
  expect([(await failure).side, running.endedBy]).toEqual([undefined, undefined]);
});

test('a relay with tcpInfo runs on a system that lacks it', async () => {
  const result = await runProgram(
    `const listener = await sw.tcp().bind('127.0.0.1:0').listenOwned();
     const pair = async () => [await sw.tcp().connectOwned(listener.localAddress()), await listener.accept()];
     const [[near, client], [upstream, far]] = [await pair(), await pair()];
     const running = sw.relay(client, upstream, { tcpInfo: true });
     await near.sendAll(Buffer.from('hello'));
     for (const end of [near, far]) end.shutdown('write');
     report([await running, running.tcpInfo]);`,
    { env: { SOCKWRIGHT_DISABLE: 'tcpInfo' } },
  );
  expect(result).toEqual([{ sent: 5, received: 0 }, {}]);
});

test("relay's types take the socket of an upgrade, an HTTP/2 stream and a socket of a numbered family", (t) => {
  needs(t, 'toolchain');
  const source = `
    import http from 'node:http';
    import type { ServerHttp2Stream } from 'node:http2';
    import { OwnedSocket, relay, type RelayError, SocketError, tcp } from 'sockwright';
    declare const stream: ServerHttp2Stream;
    const byNumber = OwnedSocket.create({ family: 40, type: 'stream' });
    http.createServer().on('upgrade', (_, socket) => relay(socket, byNumber)).on('connect', (_, socket) => relay(socket, stream));
    export const limitOf = (error: RelayError): string | undefined => error.limit;
    export const codesOf = (error: SocketError): string[] | undefined => error.attempts?.map(({ code }) => code);
    void tcp().namespace(3).connectOwned(['a:1', { host: 'b', port: 2 }], { lookup: (await import('node:dns')).lookup });
    // @ts-expect-error A stream that cannot be written is no Duplex.
    void relay(process.stdin as import('node:stream').Readable, stream);`;
  expect(typeErrors([saveProgram(source, 'relay.mts')])).toEqual([]);
});
