// The supervisor as Windows has it: one socket that is taken by turns, and a control pipe in place of signals.
import { readFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { join } from 'node:path';
import { setTimeout as delay } from 'node:timers/promises';
import { supervise } from 'sockwright';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { kernel, platform } from '../../native/system.js';
import {
  distinct,
  get,
  getMany,
  heldRequest,
  HOST,
  isAlive,
  isRefused,
  load,
  optionsFor,
  program,
  shortFolder,
  siteOnAnySystem,
  supervised,
} from '../supervisor/harness.js';
import { needs } from '../support/needs.js';
import { CLI, start } from '../support/programs.js';
import { failureOf } from '../support/sockets.js';
import { eventually, until } from '../support/waiting.js';

const sockwright = (args, options) => start([process.execPath, CLI, ...args], options);
const supervisedHere = async (t, source, options) => supervised(t, await siteOnAnySystem(t, source), options);

const LISTENS = {
  listen: undefined,
  'a builder': `await (await import('sockwright')).tcp().bind({ host: '${HOST}', port }).listen(server);`,
  listenOwned: `
    const listener = await (await import('sockwright')).tcp().bind({ host: '${HOST}', port }).listenOwned();
    for await (const client of listener.connections()) server.emit('connection', client.toStream());`,
};

/** Wine takes seconds to start a process on a busy machine. */
const SLOW = { timeout: 180_000 };

describe('workers that take turns', SLOW, () => {
  // Other systems are made to share as Windows does.
  const [{ sharesByTurns }, { steer }] = [platform(), kernel()];
  beforeAll(() => {
    platform().sharesByTurns = true;
    delete kernel().steer;
  });
  afterAll(() => {
    Object.assign(platform(), { sharesByTurns });
    if (steer) Object.assign(kernel(), { steer });
  });

  test.for(Object.keys(LISTENS))('lose nothing in a reload or a scaling, with %s', async (way, t) => {
    const listen = LISTENS[way];
    const { supervisor, port, write } = await supervisedHere(t, program({ listen }));
    const clients = load(t, port, Array(8).fill('fresh'));
    const servedBy = (release) =>
      distinct(
        clients.answers.filter((each) => each.release === release),
        'slot',
      );
    await until(() => servedBy(1).length === 2);
    write('app.mjs', program({ listen, release: 2 }));
    await supervisor.reload();
    await supervisor.scale(3);
    await until(() => servedBy(2).length === 3);
    await supervisor.scale(1);
    await until(() => supervisor.status().leaving.length === 0);
    expect((await clients.stop()).errors).toEqual([]);
    expect(distinct(await getMany(port, 8), 'slot')).toEqual([0]);
  });

  test('pass over one that is stalled', async (t) => {
    const before = `routes.stall = () => { note('stalled'); Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0); };`;
    const { port, notes } = await supervisedHere(t, program({ before }));
    get(port, '/stall').catch(() => undefined);
    await until(() => readFileSync(notes, 'utf8'));
    expect(distinct(await getMany(port, 40), 'pid')).toHaveLength(1);
  });

  test('use no processor while idle', async (t) => {
    const before = `routes.cpu = () => { const { user, system } = process.cpuUsage(); return (user + system) / 1000; };`;
    const { port } = await supervisedHere(t, program({ before, listen: LISTENS.listenOwned }), {
      workers: 1,
    });
    const first = await get(port, '/cpu');
    await delay(1000);
    expect((await get(port, '/cpu')).value - first.value).toBeLessThan(100);
  });

  test("give each connection the config's options, and are ready once they pass readyPath", async (t) => {
    const options = { workers: 1, config: { defaults: { ttl: 33 } }, readyPath: '/' };
    const { port } = await supervisedHere(t, program(), options);
    expect((await get(port, '/option/ttl')).value).toEqual({ listener: 33, connection: 33 });
  });

  test('cannot share a UDP port, and the error says what to do', async (t) => {
    const bind = (options) =>
      `(await import('node:dgram')).createSocket('udp4').on('error', () => process.exit(1)).bind({ port, address: '${HOST}', ${options} });`;
    const place = await siteOnAnySystem(t, program({ listen: bind('') }));
    expect(await failureOf(supervise(optionsFor(place, { workers: 1 })))).toMatchObject({
      code: 'ENOTSUP',
      message: expect.stringContaining('exclusive: true'),
    });
    place.write('app.mjs', program({ listen: bind('exclusive: true') }));
    const { supervisor } = await supervised(t, place, { workers: 1 });
    expect(supervisor.status().workers[0].listeners).toEqual([`udp:${HOST}:${place.port}`]);
  });
});

describe('a supervisor that gets no signals', SLOW, () => {
  test('starts, reloads, scales, replaces a crashed worker and stops, by its commands', async (t) => {
    const before = `process.on('SIGTERM', () => { note('SIGTERM'); process.exit(0); });`;
    const { script, env, port, write, notes } = await siteOnAnySystem(t, program({ before }));
    const control = ['--control', join(shortFolder(t), 'control')];
    const running = sockwright(['run', '--workers', '2', ...control, script], { env });
    const log = () => running.output.stdout + running.output.stderr;
    const ask = async (...args) => {
      const result = await sockwright([...args, ...control]).ended;
      expect(result.code, result.stderr).toBe(0);
      return result.stdout;
    };
    const workers = async () => JSON.parse(await ask('status', '--json')).workers;
    await eventually(() => expect(log()).toContain(`2 workers ready on ${HOST}:${port}`));

    const rival = await sockwright(['run', ...control, script], { env }).ended;
    expect([rival.code, rival.stdout + rival.stderr]).toEqual([1, expect.stringContaining('it is in use')]);

    const finishOld = await heldRequest(port);
    write('app.mjs', program({ before, release: 2 }));
    await ask('reload');
    expect(distinct(await getMany(port, 10), 'release')).toEqual([2]);
    expect(await finishOld()).toMatchObject({ release: 1, value: 'done' });

    await ask('scale', '3');
    const crashed = await get(port, '/crash');
    await eventually(async () =>
      expect((await workers())[crashed.slot]).toMatchObject({ restarts: 1, state: 'listening' }),
    );
    expect(log()).toContain('exited with code 3 (crash)');
    const last = await workers();
    expect(last.map(({ memoryBytes }) => memoryBytes > 0)).toEqual([true, true, true]);

    const finishLast = await heldRequest(port);
    const stopped = ask('stop');
    await until(() => isRefused(port));
    expect(await finishLast()).toMatchObject({ value: 'done' });
    await stopped;
    expect((await running.ended).code).toBe(0);
    expect(last.filter(({ pid }) => isAlive(pid))).toEqual([]);
    expect(readFileSync(notes, 'utf8')).toBe('SIGTERM\n'.repeat(5));
    expect(await sockwright(['status', ...control]).ended).toMatchObject({
      code: 1,
      stderr: expect.stringContaining('No supervisor answers'),
    });
  });

  test('keeps the old workers if a reload fails, and lets one that never listened clean up', async (t) => {
    const { supervisor, port, write, notes, pids, exitOf } = await supervisedHere(t, program(), {
      workers: 1,
      startTimeoutMs: 120_000,
    });
    const [old] = pids();
    write('app.mjs', 'process.exit(7);');
    await expect(supervisor.reload()).rejects.toThrow('7');
    expect((await get(port)).pid).toBe(old);

    const listen = `process.on('SIGTERM', () => { note('cleaned up'); process.exit(0); }); note('started'); setInterval(() => {}, 1000);`;
    write('app.mjs', program({ listen }));
    supervisor.reload().catch(() => undefined);
    await until(() => readFileSync(notes, 'utf8'));
    await supervisor.stop();
    expect(readFileSync(notes, 'utf8')).toBe('started\ncleaned up\n');
    const drained = process.platform === 'win32' ? { code: 0 } : { signal: 'SIGTERM' };
    expect(await exitOf(old)).toMatchObject({ ...drained, reason: 'stop', forced: 0 });
  });

  test('on Windows, leaves a server on a named pipe to one worker', async (t) => {
    needs(t, 'windows');
    const path = `\\\\.\\pipe\\sockwright-app-${process.pid}`;
    const listen = (options) =>
      `server.on('error', ({ code }) => { note(code); process.exit(1); }).listen(${JSON.stringify({ path, ...options })});`;
    const place = await siteOnAnySystem(t, program({ listen: listen() }));
    await expect(supervise(optionsFor(place, { workers: 1 }))).rejects.toThrow();
    expect(readFileSync(place.notes, 'utf8')).toBe('ENOTSUP\n');
    place.write('app.mjs', program({ listen: listen({ exclusive: true }) }));
    const { pids } = await supervised(t, place, { workers: 1 });
    expect([(await get(undefined, '/', { socketPath: path })).pid]).toEqual(pids());
  });

  test('on Windows, a command says who may use a pipe that it may only read', async (t) => {
    needs(t, 'windows');
    const kernel32 = createRequire(import.meta.url)('koffi').load('kernel32.dll');
    const createPipe = kernel32.func(
      'intptr_t CreateNamedPipeW(str16, uint32, uint32, uint32, uint32, uint32, uint32, void *)',
    );
    const name = `\\\\.\\pipe\\sockwright-read-only-${process.pid}`;
    // An outbound pipe refuses a client that wants to write, as another user's pipe does.
    const PIPE_ACCESS_OUTBOUND = 2;
    const pipe = createPipe(name, PIPE_ACCESS_OUTBOUND, 0, 1, 4096, 4096, 0, null);
    t.onTestFinished(() => void kernel32.func('int CloseHandle(intptr_t)')(pipe));
    expect(await sockwright(['status', '--control', name]).ended).toMatchObject({
      code: 1,
      stderr: expect.stringContaining('only the user who runs the supervisor may open it'),
    });
  });

  test("on Windows, takes a pipe's own name, and its workers end with it", async (t) => {
    needs(t, 'windows');
    const { script, env, port } = await siteOnAnySystem(t);
    const pipe = `\\\\.\\pipe\\sockwright-test-${process.pid}`;
    const running = sockwright(['run', '--workers', '1', '--control', pipe, script], { env });
    await eventually(() => expect(running.output.stdout + running.output.stderr).toContain(' ready on'));
    const { stdout } = await sockwright(['status', '--json'], {
      env: { SOCKWRIGHT_CONTROL: pipe.replaceAll('\\', '/') },
    }).ended;
    const [{ pid }] = JSON.parse(stdout).workers;
    expect((await get(port)).pid).toBe(pid);
    running.child.kill();
    await until(() => !isAlive(pid));
  });
});
