// Every kind of server through every event in a worker's life, with and without a kernel that can steer.
import { once } from 'node:events';
import net from 'node:net';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { describe } from 'vitest';
import { slowed } from '../support/slowdown.js';
import { certificate } from '../support/tls.js';
import { until } from '../support/waiting.js';
import { bothWaysOfSharing, freePort, HOST, shortFolder, site, supervised } from './harness.js';
import { programFor, SERVER_KINDS } from './server-kinds.js';

const MOST_EXCHANGES = 20_000;
const goOn = () => undefined;

const untilServing = (supervisor, count) =>
  until(() => {
    const { workers } = supervisor.status();
    const serving = workers.filter(({ state, listeners }) => state === 'listening' && listeners.length === 2);
    return serving.length === count;
  });

/** Each resolves once the event has happened, while the exchanges that were held across it are still open. */
const EVENTS = {
  reload: ({ supervisor }) => supervisor.reload(),
  'scale up': ({ supervisor }) => supervisor.scale(3).then(() => untilServing(supervisor, 3)),
  'scale down': ({ supervisor }) => supervisor.scale(2),
  async 'SIGTERM to one worker'({ supervisor, pids }) {
    const [pid] = pids();
    process.kill(pid, 'SIGTERM');
    await until(() => !pids().includes(pid));
    await untilServing(supervisor, 2);
  },
  async 'a stalled worker'({ pids }, exchangeAfresh) {
    const [pid] = pids();
    process.kill(pid, 'SIGSTOP');
    try {
      // By chance alone, some of these would go to the stalled worker's slot.
      await Promise.all(Array.from({ length: 16 }, () => exchangeAfresh()));
    } finally {
      process.kill(pid, 'SIGCONT');
    }
  },
};

async function serve(t, kind) {
  const backend = net.createServer((socket) => socket.on('error', goOn).pipe(socket)).listen(0, HOST);
  t.onTestFinished(() => void backend.close());
  await once(backend, 'listening');
  const place = await site(t, programFor(kind.serve));
  const [tls, socketPath] = [await certificate(), join(shortFolder(t), 's')];
  const env = {
    METRICS_PORT: await freePort(t),
    BACKEND: backend.address().port,
    SOCKET_PATH: socketPath,
    TLS: JSON.stringify(tls),
  };
  const running = await supervised(t, place, {
    env,
    // By default a stall moves no UDP flow.
    stallMs: 18,
    startTimeoutMs: slowed(30_000),
    killTimeoutMs: slowed(5000),
    drainTimeoutMs: slowed(50_000),
    idleTimeoutMs: slowed(4000),
  });
  await untilServing(running.supervisor, 2);
  return { ...running, socketPath, cert: tls.cert };
}

describe.each(bothWaysOfSharing)('$title', ({ setUp }) => {
  const it = setUp();

  for (const [name, kind] of Object.entries(SERVER_KINDS)) {
    it(
      `${name} loses nothing`,
      async (t) => {
        const running = await serve(t, kind);
        const losses = [];
        let [during, done, isRunning] = ['the start', 0, true];
        t.onTestFinished(() => void (isRunning = false));
        const exchange = (client, midway = goOn) =>
          client.exchange(midway).then(
            () => done++,
            (error) => losses.push(`${during}: ${error.code ?? error.message}`),
          );
        const exchangeAfresh = (midway) => exchange(kind.client(running, false), midway);
        const steady = [false, true].map(async (isKeptAlive) => {
          const client = kind.client(running, isKeptAlive);
          // The pause leaves the cores to the tests that run beside this one.
          while (isRunning && done + losses.length < MOST_EXCHANGES)
            await exchange(client).then(() => sleep(slowed(10)));
          client.close?.();
        });

        async function across(event, happen) {
          during = event;
          let [inside, finish] = [0, undefined];
          const gate = new Promise((resolve) => (finish = resolve));
          const held = Array.from({ length: 6 }, () => exchangeAfresh(() => (inside++, gate)));
          await until(() => inside + losses.length >= held.length);
          await happen().finally(finish);
          await Promise.all(held);
          t.expect(losses).toEqual([]);
        }

        for (const [event, happen] of Object.entries(EVENTS)) {
          await across(event, () => happen(running, exchangeAfresh));
          const before = done;
          await until(() => done + losses.length >= before + 4);
        }

        // A client that comes after the stop is refused, so only those that are inside by then are owed an answer.
        isRunning = false;
        await Promise.all(steady);
        const { supervisor, events } = running;
        await across(
          'stop',
          () => (void supervisor.stop(), until(() => supervisor.status().workers.length === 0)),
        );
        await supervisor.stop();
        const exits = events.filter(({ state }) => state === 'exited');
        t.expect(exits.map(({ reason, forced }) => `${reason} ${forced}`).sort()).toEqual(
          ['reload', 'reload', 'scale', 'signal', 'stop', 'stop'].map((reason) => `${reason} 0`),
        );
      },
      slowed(150_000),
    );
  }
});
