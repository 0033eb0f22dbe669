// What holds on every system, once with a socket for each slot and once as where the kernel cannot steer.
import { readFileSync } from 'node:fs';
import { supervise } from 'sockwright';
import { describe, expect } from 'vitest';
import { needs } from '../support/needs.js';
import { failureOf } from '../support/sockets.js';
import { eventually } from '../support/waiting.js';
import { ss } from '../support/witness.js';
import {
  bothWaysOfSharing,
  connected,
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
  site,
  supervised,
} from './harness.js';

describe.each(bothWaysOfSharing)('$title', ({ steers, setUp }) => {
  const it = setUp();

  it(steers ? 'each worker has a socket' : 'the workers share one socket', async (t) => {
    needs(t, 'ss');
    const { port } = await supervised(t, program(), { workers: 3 });
    expect(ss('-tl', `src ${HOST}:${port}`)).toHaveLength(steers ? 3 : 1);
    if (steers)
      await eventually(async () => expect(distinct(await getMany(port, 40), 'slot')).toEqual([0, 1, 2]));
  });

  it('reloads and scaling lose no request of fresh or keep-alive clients', async (t) => {
    const { supervisor, port, pids } = await supervised(t);
    const clients = load(t, port);
    for (const workers of [3, 1, 2]) {
      await supervisor.reload();
      await supervisor.scale(workers);
      expect(pids()).toHaveLength(workers);
    }
    const { answers, errors } = await clients.stop();
    expect(errors).toEqual([]);
    expect(distinct(answers, 'pid').length).toBeGreaterThan(3);
  });

  it('a request in flight during a reload finishes, and new ones reach the successor', async (t) => {
    const { supervisor, port, pids, write, exitOf } = await supervised(t, program(), { workers: 1 });
    const [old] = pids();
    const finish = await heldRequest(port);
    write('app.mjs', program({ release: 2 }));
    await supervisor.reload();
    expect(distinct(await getMany(port, 10), 'release')).toEqual([2]);
    expect(supervisor.status().leaving).toMatchObject([{ pid: old, state: 'draining' }]);
    expect(await finish()).toMatchObject({ status: 200, release: 1, value: 'done' });
    expect(await exitOf(old)).toMatchObject({ signal: 'SIGTERM', forced: 0 });
  });

  for (const defaults of [{}, { deferAcceptMs: 5000 }]) {
    it(`scaling to one resets none of 100 waiting connections, with ${JSON.stringify(defaults)}`, async (t) => {
      if (defaults.deferAcceptMs) needs(t, 'linux');
      const { supervisor, port, pids, exitOf } = await supervised(t, program(), { config: { defaults } });
      const before = pids();
      for (const pid of before) process.kill(pid, 'SIGSTOP');
      const waiting = await Promise.all(Array.from({ length: 100 }, () => connected(port)));
      const scaled = supervisor.scale(1);
      await eventually(() => expect(pids()).toHaveLength(1));
      for (const pid of before) process.kill(pid, 'SIGCONT');
      await scaled;
      // Held back by the kernel, these have not reached any queue by the time that their worker is gone.
      if (defaults.deferAcceptMs) await exitOf(before[1]);
      expect(distinct(await Promise.all(waiting.map((send) => send())), 'status')).toEqual([200]);
      expect(distinct(await getMany(port, 20), 'pid')).toEqual([before[0]]);
    });
  }

  it('the connections that wait for a killed worker are served by its replacement', async (t) => {
    const { port, pids, events } = await supervised(t, program(), { workers: 1 });
    const [first] = pids();
    process.kill(first, 'SIGSTOP');
    const waiting = await Promise.all(Array.from({ length: 50 }, () => connected(port)));
    process.kill(first, 'SIGKILL');
    const answers = await Promise.all([...waiting.map((send) => send()), get(port)]);
    expect(distinct(answers, 'pid')).toEqual(pids());
    await eventually(() =>
      expect(events.map(({ state }) => state)).toEqual(['exited', 'starting', 'listening']),
    );
    expect(events[0]).toMatchObject({ slot: 0, pid: first, code: null, signal: 'SIGKILL' });
  });

  it('SIGKILL of a worker under load loses only what was inside it', async (t) => {
    const { port, pids, exitOf } = await supervised(t);
    const clients = load(t, port, ['fresh', 'fresh', 'fresh']);
    await eventually(() => expect(clients.answers.length).toBeGreaterThan(20));
    const [victim] = pids();
    process.kill(victim, 'SIGKILL');
    await exitOf(victim);
    await eventually(() => expect(distinct(clients.answers, 'pid')).toContain(pids()[0]));
    await eventually(() => expect(pids()).toHaveLength(2));
    expect((await clients.stop()).errors.length).toBeLessThanOrEqual(3);
  });

  it("a stalled worker's new and waiting connections go to others, and it gets its share back", async (t) => {
    const { port, pids } = await supervised(t, program(), { workers: 3 });
    const [first, second, third] = pids();
    process.kill(first, 'SIGSTOP');
    expect(distinct(await getMany(port, 40), 'pid')).not.toContain(first);
    process.kill(second, 'SIGSTOP');
    expect(distinct(await getMany(port, 40), 'pid')).toEqual([third]);
    process.kill(first, 'SIGCONT');
    process.kill(second, 'SIGCONT');
    process.kill(third, 'SIGSTOP');
    await eventually(async () => expect(distinct(await getMany(port, 40), 'slot')).toEqual([0, 1]));
  });

  it('a second supervisor is refused the port, and the first keeps all its traffic', async (t) => {
    const first = await supervised(t);
    const rival = await site(t, program({ release: 2, before: 'note(process.pid);' }));
    const error = await failureOf(supervise(optionsFor(rival, { env: { PORT: `${first.port}` } })));
    expect(error).toMatchObject({ code: 'EADDRINUSE', port: first.port });
    const started = readFileSync(rival.notes, 'utf8').trim().split('\n').map(Number);
    expect(started.map(isAlive)).toEqual(started.map(() => false));
    expect(distinct(await getMany(first.port, 30), 'release')).toEqual([1]);
  });

  it('stop closes the port at once, and waits for the request in flight', async (t) => {
    const { supervisor, port, pids } = await supervised(t);
    const workers = pids();
    const finish = await heldRequest(port);
    let hasStopped = false;
    const stopped = supervisor.stop().then(() => (hasStopped = true));
    await eventually(async () => expect(await isRefused(port)).toBe(true));
    expect(hasStopped).toBe(false);
    expect((await finish()).status).toBe(200);
    await stopped;
    expect(workers.filter(isAlive)).toEqual([]);
    expect(supervisor.status()).toMatchObject({ serving: false, workers: [], leaving: [], addresses: [] });
    await supervisor.stop();
    expect((await failureOf(supervisor.reload())).code).toBe('ERR_SUPERVISOR_STOPPED');
  });

  it(steers ? "steer: 'client' keeps an address on its slot" : "steer: 'client' is ENOTSUP", async (t) => {
    if (!steers)
      return expect((await failureOf(supervised(t, program(), { steer: 'client' }))).code).toBe('ENOTSUP');
    const { supervisor, port } = await supervised(t, program(), { steer: 'client' });
    // A busy machine can stall a worker, and its clients then move for a moment.
    async function slotsOfClients() {
      const slots = [];
      for (let client = 1; client <= 12; client++) {
        const ask = () => get(port, '/', { localAddress: `127.0.0.${client}` });
        const settled = async () => {
          const seen = distinct([await ask(), await ask(), await ask(), await ask()], 'slot');
          expect(seen).toHaveLength(1);
          return seen[0];
        };
        slots.push(await eventually(settled));
      }
      return slots;
    }
    const before = await slotsOfClients();
    expect(new Set(before).size).toBe(2);
    await supervisor.reload();
    await eventually(async () => expect(await slotsOfClients()).toEqual(before));
    await supervisor.scale(3);
    expect(new Set(await slotsOfClients()).size).toBe(3);
  });
});
