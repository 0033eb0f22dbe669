// Kept-alive connections under `steer: 'load'`. How soon they are even is measured in bench/.
import http from 'node:http';
import { setTimeout as sleep } from 'node:timers/promises';
import { describe, expect, test } from 'vitest';
import { needs } from '../support/needs.js';
import { until } from '../support/waiting.js';
import { get, program, supervised } from './harness.js';

/** Each client keeps one connection, asks again and again without retrying, and opens another when told to close. */
function pool(t, port, size) {
  const state = { pids: Array(size), asked: Array(size).fill(0), sockets: new Set(), errors: [] };
  let isRunning = true;
  const clients = Array.from({ length: size }, async (_, index) => {
    const agent = new http.Agent({ keepAlive: true }).on('free', (socket) => state.sockets.add(socket));
    while (isRunning && state.asked[index]++ < 5000) {
      await get(port, '/', { agent }).then(
        ({ pid }) => (state.pids[index] = pid),
        ({ code }) => state.errors.push(code),
      );
      await sleep(15);
    }
    agent.destroy();
  });
  t.onTestFinished(() => ((isRunning = false), Promise.all(clients)));
  return Object.assign(state, {
    countsOn: (pids) => pids.map((pid) => state.pids.filter((served) => served === pid).length),
    async rounds(count) {
      const before = [...state.asked];
      await until(() => state.asked.every((asked, index) => asked >= before[index] + count));
    },
  });
}

const untilEven = (clients, supervisor, each) =>
  until(() => {
    const { workers } = supervisor.status();
    const counts = clients.countsOn(workers.map(({ pid }) => pid));
    return counts.every((count, slot) => count === each && workers[slot].connections === each);
  });

describe.concurrent("steer: 'load'", () => {
  test('evens a pool out after a burst, a scaling, a reload and a restart, and then leaves it alone', async (t) => {
    needs(t, 'linux');
    const { supervisor, port, pids } = await supervised(t);
    const clients = pool(t, port, 12);
    await untilEven(clients, supervisor, 6);
    await supervisor.scale(4);
    await untilEven(clients, supervisor, 3);
    await supervisor.reload();
    await untilEven(clients, supervisor, 3);
    const [leaver] = pids();
    process.kill(leaver, 'SIGTERM');
    await until(() => pids().length === 4 && !pids().includes(leaver));
    await untilEven(clients, supervisor, 3);

    const opened = clients.sockets.size;
    await clients.rounds(40);
    expect([clients.sockets.size - opened, clients.errors]).toEqual([0, []]);
  }, 120_000);

  test("is not done under steer: 'hash'", async (t) => {
    const { supervisor, port, pids } = await supervised(t, program(), { workers: 1, steer: 'hash' });
    const clients = pool(t, port, 8);
    await clients.rounds(2);
    await supervisor.scale(2);
    await clients.rounds(40);
    expect([clients.countsOn(pids()), clients.sockets.size]).toEqual([[8, 0], 8]);
  });
});
