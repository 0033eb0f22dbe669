// Kept-alive connections under `steer: 'load'`. How soon they are even is measured in bench/.
import dgram from 'node:dgram';
import { once } from 'node:events';
import http from 'node:http';
import net from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import { describe, expect, test } from 'vitest';
import { answering } from '../deploying/support.js';
import { needs } from '../support/needs.js';
import { until } from '../support/waiting.js';
import { distinct, get, getMany, HOST, program, run, site, supervised } from './harness.js';

/** Each client keeps one connection, asks again and again without retrying, and opens another when told to close. */
function pool(t, port, size, path = '/', headers = {}) {
  const state = { pids: Array(size), asked: Array(size).fill(0), sockets: new Set(), errors: [] };
  let isRunning = true;
  const clients = Array.from({ length: size }, async (_, index) => {
    const agent = new http.Agent({ keepAlive: true }).on('free', (socket) => state.sockets.add(socket));
    while (isRunning && state.asked[index]++ < 5000) {
      await get(port, path, { agent, headers }).then(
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

const untilEvenIn = (clients, supervisor, each) =>
  until(() =>
    clients.countsOn(supervisor.status().workers.map(({ pid }) => pid)).every((count) => count === each),
  );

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

  test.for([
    ['has logged in with NTLM', '', { authorization: 'NTLM token' }],
    ['has logged in to a proxy with Negotiate', '', { 'proxy-authorization': 'Negotiate token' }],
    ['is being challenged', answering(401), {}],
  ])('never closes a connection that %s', async ([, before, headers], t) => {
    needs(t, 'linux');
    const { supervisor, port } = await supervised(t, program({ before }), { workers: 1 });
    const clients = pool(t, port, 8, '/', headers);
    await clients.rounds(2);
    await supervisor.scale(2);
    await clients.rounds(30);
    expect(clients.sockets.size).toBe(8);
  });

  test('never closes a connection that has pipelined', async (t) => {
    needs(t, 'linux');
    const { supervisor, port } = await supervised(t, program(), { workers: 1 });
    const request = 'GET / HTTP/1.1\r\nHost: a\r\n\r\n';
    const clients = Array.from({ length: 8 }, () => {
      const client = Object.assign(net.connect(port, HOST), { text: '' });
      t.onTestFinished(() => void client.destroy());
      client.on('data', (bytes) => (client.text += bytes)).write(request.repeat(2));
      return client;
    });
    await until(() => clients.every(({ text }) => text.split('"pid"').length === 3));
    await supervisor.scale(2);
    for (let round = 0; round < 30; round++)
      await Promise.all([
        sleep(15),
        ...clients.map((client) => (client.write(request), once(client, 'data'))),
      ]);
    expect(clients.filter(({ text }) => text.includes('close'))).toEqual([]);
  });

  test('sends requests to every worker, however unevenly WebSockets lie', async (t) => {
    needs(t, 'linux');
    const before = "server.on('upgrade', (request, socket) => socket.on('error', () => {}).write('!'));";
    const { supervisor, port } = await supervised(t, program({ before }), { workers: 1 });
    const upgrade = 'GET / HTTP/1.1\r\nHost: a\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n\r\n';
    const lasting = Array.from({ length: 60 }, () => net.connect(port, HOST).on('error', () => {}));
    t.onTestFinished(() => lasting.forEach((client) => client.destroy()));
    await Promise.all(lasting.map((client) => (client.write(upgrade), once(client, 'data'))));
    await supervisor.scale(2);
    await until(() => supervisor.status().workers[0].connections === 60);
    await untilEvenIn(pool(t, port, 8), supervisor, 4);
    expect(distinct(await getMany(port, 40), 'slot')).toEqual([0, 1]);
  });

  test('stops moving connections to a worker that drops them, and logs that once', async (t) => {
    needs(t, 'linux');
    const before = "server.on('connection', (socket) => slot === 1 && socket.destroy());";
    const place = await site(t, program({ before }));
    const running = await run(t, place);
    const clients = pool(t, place.port, 16);
    await running.logs(
      'worker 1 (pid'.concat(running.output.match(/worker 1 \(pid( \d+)/)[1], ') does not keep'),
    );
    await until(async () => {
      const failures = clients.errors.length;
      await clients.rounds(10);
      return clients.errors.length === failures;
    });
    const [failures, opened] = [clients.errors.length, clients.sockets.size];
    await clients.rounds(40);
    expect([clients.errors.length, clients.sockets.size]).toEqual([failures, opened]);
    expect(running.output.match(/does not keep/g)).toHaveLength(1);
  });
});

describe.concurrent('where the user chose affinity', () => {
  const source = `
    import dgram from 'node:dgram';
    import net from 'node:net';
    const [port, pid] = [Number(process.env.PORT), String(process.pid)];
    const socket = dgram.createSocket({ type: 'udp4', reusePort: true });
    socket.on('message', (_, from) => socket.send(pid, from.port, from.address)).bind(port, '${HOST}');
    net.createServer((client) => client.end(pid)).listen(port, '${HOST}');`;
  const ways = {
    'a UDP flow'(t, port) {
      const socket = dgram.createSocket('udp4');
      t.onTestFinished(() => void socket.close());
      return async () => (socket.send('?', port, HOST), Number((await once(socket, 'message'))[0]));
    },
    "a client under steer: 'client'": (t, port) => async () =>
      Number((await once(net.connect(port, HOST), 'data'))[0]),
  };

  test.for(Object.keys(ways))(
    '%s waits for its stalled worker, and is served by another once that has gone',
    async (way, t) => {
      needs(t, 'steering');
      const steer = way.includes('UDP') ? undefined : 'client';
      const { supervisor, port, write } = await supervised(t, source, { steer });
      const ask = ways[way](t, port);
      const own = await ask();
      process.kill(own, 'SIGSTOP');
      const [answer] = [ask(), await once(supervisor, 'stall'), await sleep(200)];
      process.kill(own, 'SIGCONT');
      expect(await answer).toBe(own);

      write('app.mjs', 'process.exit(1);');
      process.kill(own, 'SIGKILL');
      await until(() => !supervisor.status().workers.some(({ pid }) => pid === own));
      expect(await ask()).not.toBe(own);
    },
  );
});
