import { once } from 'node:events';
import http from 'node:http';
import { setTimeout as sleep } from 'node:timers/promises';
import { describe, test, vi } from 'vitest';
import { noticeLogger } from '../../src/cli/service/notice-log.js';
import {
  connected,
  distinct,
  get,
  getMany,
  heldRequest,
  load,
  program,
  site,
  supervised,
} from '../supervisor/harness.js';
import { needs } from '../support/needs.js';
import { eventually, until } from '../support/waiting.js';
import { failuresOf, served, service } from './support.js';

/** Long enough that a busy machine does not pass for a hang. */
const HANG_MS = 2000;

/** A worker blocks its event loop, without using the CPU, while the file `hang-PID` exists. */
const HANGING = program({
  before: `
    const cell = new Int32Array(new SharedArrayBuffer(4));
    const flag = new URL('hang-' + process.pid, import.meta.url);
    setInterval(() => { while (fs.existsSync(flag)) Atomics.wait(cell, 0, 0, 20); }, 20);`,
});

/** A worker holds 200 MiB once the file `leak-PID` exists. */
const LEAKING = program({
  before: `
    const flag = new URL('leak-' + process.pid, import.meta.url);
    setInterval(() => fs.existsSync(flag) && (globalThis.leak ??= Buffer.alloc(200 * 2 ** 20, 1)), 20);`,
});

const steps = (events) => events.map(({ slot, state }) => `${slot} ${state}`);

describe.concurrent('hangTimeoutMs', () => {
  test('replaces a hung worker under load, and only the requests inside it fail', async (t) => {
    const { supervisor, port, write, pids, exitOf } = await supervised(t, HANGING, {
      hangTimeoutMs: HANG_MS,
    });
    const [hung, healthy] = pids();
    const traffic = load(t, port, ['fresh', 'fresh', 'fresh', 'fresh']);
    await served(traffic, ({ pid }) => pid === hung);
    write(`hang-${hung}`, '');
    t.expect(await exitOf(hung)).toMatchObject({ reason: 'hang', signal: 'SIGKILL' });
    await served(traffic, ({ pid }) => pid !== hung && pid !== healthy);
    t.expect((await failuresOf(traffic)).length).toBeLessThanOrEqual(4);
    t.expect(supervisor.status().workers).toMatchObject([{ restarts: 1 }, { pid: healthy, restarts: 0 }]);
  });

  test('replaces workers that all hang one at a time, although no connection waits', async (t) => {
    const { write, pids, events } = await supervised(t, HANGING, { hangTimeoutMs: HANG_MS });
    for (const pid of pids()) write(`hang-${pid}`, '');
    await until(() => events.length === 6);
    const order = [events[0].slot, 1 - events[0].slot];
    t.expect(steps(events)).toEqual(
      order.flatMap((slot) => [`${slot} exited`, `${slot} starting`, `${slot} listening`]),
    );
  });

  test.for(['reload', 'stop'])('kills a worker that hangs while it drains for a %s', async (operation, t) => {
    const options = { workers: 1, hangTimeoutMs: HANG_MS, drainTimeoutMs: 100_000 };
    const { supervisor, port, write, pids, exitOf } = await supervised(t, HANGING, options);
    const [old] = pids();
    await heldRequest(port);
    const done = supervisor[operation]();
    await until(() => supervisor.status().leaving.length > 0);
    // A drain by itself is no hang.
    await sleep(HANG_MS * 1.5);
    t.expect(supervisor.status().leaving).toMatchObject([{ pid: old }]);
    write(`hang-${old}`, '');
    t.expect(await exitOf(old)).toMatchObject({ reason: 'hang', forced: 1 });
    await done;
  });

  test('does not take a pause of the supervisor for a hang of its workers', async (t) => {
    needs(t, 'posix');
    const running = await service(t, await site(t), ['--workers=1', `--hang-timeout-ms=${HANG_MS}`]);
    running.child.kill('SIGSTOP');
    await sleep(HANG_MS * 1.25);
    running.child.kill('SIGCONT');
    t.expect((await running.status()).workers).toMatchObject([{ state: 'listening', restarts: 0 }]);
    t.expect(running.entries().filter(({ reason }) => reason)).toEqual([]);
  });
});

describe.concurrent('maxMemoryMb', () => {
  test('replaces workers that all leak one at a time, successor first, and no request fails', async (t) => {
    const { supervisor, port, write, pids, events, exitOf } = await supervised(t, LEAKING, {
      maxMemoryMb: 200,
      idleTimeoutMs: 500,
    });
    const old = pids();
    const traffic = load(t, port);
    for (const pid of old) write(`leak-${pid}`, '');
    for (const pid of old) t.expect(await exitOf(pid)).toMatchObject({ reason: 'memory', forced: 0 });
    await served(traffic);
    t.expect(await failuresOf(traffic)).toEqual([]);
    const order = [events[0].slot, 1 - events[0].slot];
    t.expect(steps(events.filter(({ state }) => state !== 'exited'))).toEqual(
      order.flatMap((slot) => [`${slot} starting`, `${slot} listening`, `${slot} draining`]),
    );
    t.expect(supervisor.status().workers).toMatchObject([{ restarts: 1 }, { restarts: 1 }]);
  });

  test('undoes a reload whose release leaks during its trial', async (t) => {
    const options = { workers: 1, maxMemoryMb: 200, minUptimeMs: 100_000 };
    const { supervisor, port, write, pids } = await supervised(t, LEAKING, options);
    const old = pids();
    supervisor.once('worker', ({ pid }) => write(`leak-${pid}`, ''));
    await t.expect(supervisor.reload()).rejects.toThrow('passed the memory limit during the reload');
    t.expect([(await get(port)).pid]).toEqual(old);
  });

  test('keeps a worker whose successor cannot start, and logs that', async (t) => {
    const place = await site(t, LEAKING);
    const running = await service(t, place, ['--workers=1', '--max-memory-mb=200']);
    const { pid } = await get(place.port);
    place.write('app.mjs', 'process.exit(1);');
    place.write(`leak-${pid}`, '');
    const { msg } = await running.entry({ level: 'warn', code: 'SOCKWRIGHT_RESTART_FAILED' });
    t.expect(msg).toContain('Slot 0 is over maxMemoryMb, and could not be replaced');
    t.expect((await get(place.port)).pid).toBe(pid);
  });
});

describe.concurrent('a stall', () => {
  test('of every worker is logged, and shows in the status with the connections that wait', async (t) => {
    needs(t, 'linux');
    const place = await site(t);
    const running = await service(t, place);
    const pids = (await running.status()).workers.map(({ pid }) => pid);
    for (const pid of pids) process.kill(pid, 'SIGSTOP');
    const requests = await Promise.all(Array.from({ length: 30 }, () => connected(place.port)));
    for (const pid of pids) await running.entry({ event: 'stall', level: 'warn', pid });
    const { workers } = await running.status();
    t.expect(workers).toMatchObject([{ stalled: true }, { stalled: true }]);
    t.expect(workers[0].queued + workers[1].queued).toBe(30);
    for (const pid of pids) process.kill(pid, 'SIGCONT');
    t.expect(distinct(await Promise.all(requests.map((send) => send())), 'status')).toEqual([200]);
  });

  test("moves no client of steer: 'client' with --stall-ms off, but is still logged", async (t) => {
    needs(t, 'linux');
    const place = await site(t);
    const running = await service(t, place, ['--steer=client', '--stall-ms=off']);
    const { pid } = await get(place.port);
    process.kill(pid, 'SIGSTOP');
    const answers = getMany(place.port, 20);
    await running.entry({ event: 'stall', pid });
    await sleep(150);
    process.kill(pid, 'SIGCONT');
    t.expect(distinct(await answers, 'pid')).toEqual([pid]);
  });

  test("is a 'stall' event after stallMs, and only then is the queue lent", async (t) => {
    needs(t, 'linux');
    const { supervisor, port } = await supervised(t, program(), { steer: 'client', stallMs: 700 });
    const { pid, slot } = await get(port);
    const stalledAt = performance.now();
    process.kill(pid, 'SIGSTOP');
    const [[event], answer] = await Promise.all([once(supervisor, 'stall'), get(port)]);
    t.expect(performance.now() - stalledAt).toBeGreaterThan(600);
    t.expect(event).toEqual({ slot, pid });
    t.expect(answer.slot).toBe(1 - slot);
  });
});

test.concurrent('a crash counts the connections that ended with the worker', async (t) => {
  const { supervisor, port, pids, exitOf } = await supervised(t, program(), { workers: 1 });
  const agent = new http.Agent({ keepAlive: true });
  t.onTestFinished(() => agent.destroy());
  await Promise.all([heldRequest(port), get(port, '/', { agent })]);
  await eventually(() => t.expect(supervisor.status().workers).toMatchObject([{ connections: 2 }]));
  const [pid] = pids();
  process.kill(pid, 'SIGKILL');
  t.expect(await exitOf(pid)).toMatchObject({ reason: 'crash', forced: 2 });
});

test.concurrent('a worker that is killed while it drains has its connections counted', async (t) => {
  const { supervisor, port, pids, exitOf } = await supervised(t, program(), { workers: 1 });
  const [pid] = pids();
  await heldRequest(port);
  await eventually(() => t.expect(supervisor.status().workers).toMatchObject([{ connections: 1 }]));
  await supervisor.reload();
  process.kill(pid, 'SIGKILL');
  t.expect(await exitOf(pid)).toMatchObject({ reason: 'reload', forced: 1 });
});

test('the log sums up the stalls that follow the first', (t) => {
  vi.useFakeTimers();
  t.onTestFinished(() => void vi.useRealTimers());
  const lines = [];
  const notify = noticeLogger({ warn: (line) => lines.push(line) });
  const stall = (ms, isOver) => notify({ kind: 'stall', slot: 1, pid: 7, ms, isOver });
  stall(500, false);
  stall(4000, true);
  for (let stalls = 0; stalls < 39; stalls++) stall(600 + stalls, true);
  vi.advanceTimersByTime(60_000);
  t.expect(lines).toEqual([
    'worker 1 (pid 7) stalled: its event loop has not answered for 0.5 s',
    'worker 1 (pid 7) answers again, after a stall of 4 s',
    'worker 1 (pid 7) stalled 39 more times in 10 s, for up to 0.6 s',
  ]);
});
