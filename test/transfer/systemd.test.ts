import { randomUUID } from 'node:crypto';
import net from 'node:net';
import { join } from 'node:path';
import { inheritedSockets, notify } from 'sockwright';
import { afterEach, describe, expect, test, vi } from 'vitest';
import { needs } from '../support/needs.js';
import { runProgram, startProgram, temporaryFolder } from '../support/programs.js';
import { closing, failureOf, owned, readAll, receiveText } from '../support/sockets.js';
import { until } from '../support/waiting.js';

afterEach(() => vi.unstubAllEnvs());

describe('inheritedSockets', () => {
  test('serves the sockets of systemd-socket-activate, by name and only once', async (t) => {
    needs(t, 'linux', 'systemd-socket-activate');
    const folder = temporaryFolder();
    const [web, admin] = [join(folder, 'web'), join(folder, 'admin')];
    const { output, ended } = startProgram(
      `const inherited = sw.inheritedSockets();
      const connection = await inherited[1].socket.accept();
      await connection.send(Buffer.from(JSON.stringify({
        sockets: inherited.map(({ name, socket }) => [name, socket.localAddress()]),
        again: sw.inheritedSockets(),
        variables: Object.keys(process.env).filter((name) => name.startsWith('LISTEN_')),
      })));`,
      {
        prefix: [
          'systemd-socket-activate',
          '-l',
          web,
          '-l',
          admin,
          '--fdname=web:admin',
          '-E',
          'LISTEN_PORT=80',
        ],
      },
    );
    await until(() => output.stderr.includes(admin));
    expect(JSON.parse(await readAll(closing(net.connect(admin))))).toEqual({
      sockets: [
        ['web', web],
        ['admin', admin],
      ],
      again: [],
      variables: ['LISTEN_PORT'],
    });
    expect((await ended).code).toBe(0);
  });

  test('a bad announcement takes nothing, and a worker thread gets nothing', async (t) => {
    needs(t, 'posix');
    const listener = owned().bind('127.0.0.1:0').listen();
    const result = await runProgram(
      `const { Worker } = await import('node:worker_threads');
      const announce = (variables) => Object.assign(process.env, { LISTEN_PID: process.pid, ...variables });
      const codeWith = async (variables) => (announce(variables), (await failure(sw.inheritedSockets))?.code);
      const codes = [await codeWith({ LISTEN_FDS: '-1' }), await codeWith({ LISTEN_FDS: '999999999' })];
      codes.push(await codeWith({ LISTEN_FDS: '1', LISTEN_FDNAMES: 'a:b' }));
      delete process.env.LISTEN_FDNAMES;
      const source = "require('node:worker_threads').parentPort.postMessage(require('sockwright').inheritedSockets().length)";
      const [inWorker] = await once(new Worker(source, { eval: true }), 'message');
      report({ codes, inWorker, taken: sw.inheritedSockets().map(({ name, socket }) => [name, socket.localAddress()]) });`,
      { stdio: ['ignore', 'pipe', 'pipe', listener.fd] },
    );
    expect(result).toEqual({
      codes: ['ERR_INVALID_ARG_VALUE', 'ENOTSOCK', 'ERR_INVALID_ARG_VALUE'],
      inWorker: 0,
      taken: [['unknown', listener.localAddress()]],
    });
  });

  test("another process's sockets are left alone", () => {
    vi.stubEnv('LISTEN_PID', String(process.pid + 1)).stubEnv('LISTEN_FDS', '1');
    expect(inheritedSockets()).toEqual([]);
    expect(process.env.LISTEN_FDS).toBeUndefined();
  });
});

describe('notify', () => {
  async function expectDelivery(address, variable) {
    const manager = owned('unix', 'datagram').bind(address);
    vi.stubEnv('NOTIFY_SOCKET', variable);
    expect(notify('READY=1\nSTATUS=prêt')).toBe(true);
    expect(await receiveText(manager)).toBe('READY=1\nSTATUS=prêt');
  }

  test('reaches a path', async (t) => {
    needs(t, 'posix');
    const path = join(temporaryFolder(), 'notify');
    await expectDelivery(path, path);
  });

  test('reads @name as abstract', async (t) => {
    needs(t, 'linux');
    const name = randomUUID();
    await expectDelivery(`\0${name}`, `@${name}`);
  });

  test('is false without NOTIFY_SOCKET, and still refuses a bad state', async () => {
    vi.stubEnv('NOTIFY_SOCKET', undefined);
    expect(notify('READY=1')).toBe(false);
    expect((await failureOf(() => notify(1))).code).toBe('ERR_INVALID_ARG_TYPE');
    for (const state of ['', 'A=\0', 'x'.repeat(5000)])
      expect((await failureOf(() => notify(state))).code).toBe('ERR_INVALID_ARG_VALUE');
  });

  test('throws if the socket is missing, malformed or full', async (t) => {
    needs(t, 'posix');
    const path = join(temporaryFolder(), 'notify');
    vi.stubEnv('NOTIFY_SOCKET', 'relative');
    expect((await failureOf(() => notify('READY=1'))).code).toBe('ERR_INVALID_ARG_VALUE');
    vi.stubEnv('NOTIFY_SOCKET', path);
    expect(await failureOf(() => notify('READY=1'))).toMatchObject({ code: 'ENOENT', address: path });
    owned('unix', 'datagram').bind(path);
    const flood = () => Array.from({ length: 100_000 }, () => notify('WATCHDOG=1'));
    expect((await failureOf(flood)).code).toBe(process.platform === 'linux' ? 'EAGAIN' : 'ENOBUFS');
  });
});
