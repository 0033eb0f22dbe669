// Each kind of trouble is caused for real, and has to show in the status, the log and the metrics.
import dgram from 'node:dgram';
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import http from 'node:http';
import http2 from 'node:http2';
import net from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import { describe, test } from 'vitest';
import { get, getMany, HOST, isRefused, load, program, site, supervised } from '../supervisor/harness.js';
import { needs } from '../support/needs.js';
import { failureOf } from '../support/sockets.js';
import { eventually, until } from '../support/waiting.js';
import { ss } from '../support/witness.js';
import { failuresOf, served, service } from './support.js';

const BLOCK =
  'routes.block = (request, response, ms) => void Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, ms);';

async function operated(t, source, flags = []) {
  const place = await site(t, source);
  const running = await service(t, place, ['--workers=1', '--metrics=0', ...flags]);
  const { address } = await running.entry({ event: 'metrics' });
  const metric = async (series) => {
    const lines = (await (await fetch(`http://${address}/metrics`)).text()).split('\n');
    return Number(
      lines
        .find((line) => line.startsWith(`sockwright_${series} `))
        ?.split(' ')
        .at(-1),
    );
  };
  return { ...place, running, metric, worker: async () => (await running.status()).workers[0] };
}

/** The kernel's own count of what it dropped at a port. */
const dropsBySs = (kind, port) =>
  [
    ...ss(kind, '-m', `sport = :${port}`)
      .join(' ')
      .matchAll(/,d(\d+)\)/g),
  ].reduce((sum, [, count]) => sum + Number(count), 0);

const TROUBLES = {
  async 'a crash loop'(t) {
    const { running, port, write, metric } = await operated(t, program());
    write('app.mjs', "throw new Error('no database');");
    await get(port, '/crash');
    await running.entry({ event: 'not-serving', level: 'error' });
    t.expect((await failureOf(get(port))).code).toBe('ECONNRESET');
    await running.entry({ event: 'turning-away', address: `${HOST}:${port}` });
    const { code, output } = await running.ask('status');
    t.expect([code, output]).toEqual([
      3,
      t.expect.stringMatching(/No worker is serving[^]*slot 0: .* code 1 .*no database/),
    ]);
    t.expect([await metric('serving'), (await metric('worker_exits_total{reason="crash"}')) > 3]).toEqual([
      0,
      true,
    ]);
    write('app.mjs', program());
    await running.entry({ event: 'serving-again' });
    t.expect([(await get(port)).status, (await running.ask('status')).code, await metric('serving')]).toEqual(
      [200, 0, 1],
    );
  },

  async 'a server that is closed, in a program that then ends'(t) {
    const { running, port } = await operated(t, program());
    const { pid } = await get(port, '/close');
    await running.entry({ event: 'worker', pid, state: 'exited', code: 0, reason: 'crash' });
    await running.entry({ event: 'serving-again' });
    t.expect((await get(port)).pid).not.toBe(pid);
  },

  async 'a server that is closed, in a program that lives on'(t) {
    const { running, port, worker, metric } = await operated(
      t,
      program({ before: 'setInterval(() => {}, 1000);' }),
    );
    await get(port, '/close');
    await running.entry({ event: 'worker', state: 'closed', level: 'warn' });
    await running.entry({ event: 'not-serving' });
    t.expect([(await worker()).state, (await running.ask('status')).code, await isRefused(port)]).toEqual([
      'closed',
      3,
      true,
    ]);
    t.expect([await metric('serving'), await metric('workers{state="closed"}')]).toEqual([0, 1]);
  },

  async 'an event loop that is blocked behind kept-alive connections'(t) {
    const before = `routes.block = () => { while (!fs.readFileSync(process.env.NOTES).length) Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 20); };`;
    const { running, port, worker, metric, write } = await operated(t, program({ before }));
    const agent = new http.Agent({ keepAlive: true });
    t.onTestFinished(() => agent.destroy());
    const { pid } = await get(port, '/', { agent });
    const began = performance.now();
    const blocked = get(port, '/block', { agent });
    await running.entry({ event: 'stall', pid });
    t.expect([await worker(), await metric('worker_stalled{slot="0"}')]).toMatchObject([
      { stalled: true, queued: 0 },
      1,
    ]);
    const leastMs = performance.now() - began;
    write('notes', 'go on');
    await blocked;
    await eventually(async () => t.expect(await worker()).toMatchObject({ stalled: false }));
    const { ms } = await running.entry({ event: 'stall-over', pid });
    t.expect(ms).toBeGreaterThan(leastMs / 2);
    t.expect(ms).toBeLessThan(performance.now() - began + 500);
    t.expect((await worker()).eventLoopDelayMs).toBeGreaterThan(leastMs / 2);
  },

  async 'a stall that is over before any ping'(t) {
    const { running, port } = await operated(t, program({ before: BLOCK }));
    await get(port, '/block/650');
    t.expect((await running.entry({ event: 'stall' })).ms).toBeGreaterThanOrEqual(500);
  },

  async 'a full accept queue'(t) {
    needs(t, 'memoryInfo', 'ss');
    const listen = `server.listen({ port, host: '${HOST}', backlog: 4 });`;
    const { running, port, worker, metric } = await operated(t, program({ listen }));
    const { pid } = await worker();
    process.kill(pid, 'SIGSTOP');
    const clients = Array.from({ length: 30 }, () => net.connect(port, HOST).on('error', () => {}));
    const { msg } = await running.entry({ event: 'dropped', address: `${HOST}:${port}` });
    for (const client of clients) client.destroy();
    t.expect(msg).toMatch(/dropped \d+ attempts to connect.*backlog above 4/);
    await eventually(async () => {
      const dropped = dropsBySs('-tl', port);
      t.expect([
        dropped >= 25,
        (await worker()).dropped,
        await metric(`accept_queue_drops_total{address="${HOST}:${port}"}`),
      ]).toEqual([true, dropped, dropped]);
    });
  },

  async 'dropped datagrams'(t) {
    needs(t, 'memoryInfo', 'ss');
    const before = `(await import('node:dgram')).createSocket({ type: 'udp4', recvBufferSize: 4096 }).bind(port, '${HOST}');`;
    const { running, port, worker, metric } = await operated(t, program({ before }));
    process.kill((await worker()).pid, 'SIGSTOP');
    const sender = dgram.createSocket('udp4');
    for (let sent = 0; sent < 50; sent++)
      await new Promise((resolve) => sender.send(Buffer.alloc(1000), port, HOST, resolve));
    sender.close();
    t.expect((await running.entry({ event: 'dropped' })).msg).toMatch(/datagrams.*receiveBufferSize/);
    const dropped = dropsBySs('-ua', port);
    t.expect([
      dropped > 30,
      (await worker()).dropped,
      await metric(`datagram_drops_total{address="udp:${HOST}:${port}"}`),
    ]).toEqual([true, dropped, dropped]);
  },
};

describe.concurrent('trouble shows', () => {
  for (const [name, cause] of Object.entries(TROUBLES)) test(name, cause);
});

describe.concurrent('the supervisor', () => {
  test('reports nothing of a healthy service under load, also one that defers its accepts', async (t) => {
    needs(t, 'deferAcceptMs');
    const place = await site(t);
    const config = place.write('sockets.json', JSON.stringify({ defaults: { deferAcceptMs: 5000 } }));
    // The variable is the default of --config.
    const running = await service(t, place, [], { env: { SOCKWRIGHT_CONFIG: config } });
    t.expect((await get(place.port, '/option/deferAcceptMs')).value.listener).toBeGreaterThan(0);
    const traffic = load(t, place.port);
    await Promise.all([served(traffic, undefined, 200), sleep(1500)]);
    t.expect(await failuresOf(traffic)).toEqual([]);
    await eventually(async () => {
      const { serving, workers } = await running.status();
      t.expect([
        serving,
        workers.map(({ dropped, serverErrors, cpuMs }) => [dropped, serverErrors, cpuMs > 0]),
      ]).toEqual([
        true,
        [
          [0, 0, true],
          [0, 0, true],
        ],
      ]);
      t.expect(workers[0].responses + workers[1].responses).toBe(traffic.answers.length + 1);
    });
    // A loaded machine can really stall a worker.
    t.expect(
      running.entries().filter(({ level, event }) => level !== 'info' && !event.startsWith('stall')),
    ).toEqual([]);
  });

  test('logs no short stall, which is still an event and a count', async (t) => {
    const { supervisor, port } = await supervised(t, program({ before: BLOCK }), { workers: 1 });
    const [stall] = [
      once(supervisor, 'stall'),
      await Promise.all([get(port, '/block/200'), sleep(50).then(() => getMany(port, 2))]),
    ];
    await stall;
    t.expect(supervisor.metrics()).toMatch(/^sockwright_worker_stalls_total\{slot="0"\} [1-9]/m);
  });

  test('gives up, and exits 1, once no worker has served for giveUpMs', async (t) => {
    const { running, port, write } = await operated(t, program(), ['--give-up-ms=500']);
    write('app.mjs', 'process.exit(1);');
    await get(port, '/crash');
    t.expect(await running.ended).toEqual({ code: 1, signal: null });
    await running.entry({ event: 'giving-up', level: 'error' });
  });

  test('does not scale down to workers of which none serves', async (t) => {
    const { supervisor, port, pids, write } = await supervised(t);
    write('app.mjs', 'process.exit(1);');
    process.kill(pids()[0], 'SIGKILL');
    await until(() => !supervisor.status().slots[0].serving);
    t.expect([(await failureOf(supervisor.scale(1))).code, (await get(port)).slot]).toEqual([
      'ERR_WORKER_UNHEALTHY',
      1,
    ]);
  });

  test('counts the responses of HTTP/2, and not those for readyPath, whose headers it sends', async (t) => {
    const listen = `(await import('node:http2')).createServer(({ headers, url }, response) => {
      note(headers[':authority'] + ' ' + headers.authorization);
      response.writeHead(url === '/bad' ? 503 : 200).end();
    }).listen(port, '${HOST}');`;
    const flags = [
      '--ready-path=/',
      '--ready-header=Host: example.com',
      '--ready-header',
      'Authorization: Bearer a:b',
    ];
    const { port, worker, notes } = await operated(t, program({ listen }), flags);
    t.expect(readFileSync(notes, 'utf8')).toBe('example.com Bearer a:b\n');
    const session = http2.connect(`http://${HOST}:${port}`);
    for (const path of ['/', '/bad', '/']) await once(session.request({ ':path': path }).resume(), 'close');
    session.close();
    await eventually(async () => t.expect(await worker()).toMatchObject({ responses: 3, serverErrors: 1 }));
  });

  test('names the flag that would have saved a worker that it had to kill', async (t) => {
    const before = "process.on('SIGTERM', () => setInterval(() => {}, 1000));";
    const { running } = await operated(t, program({ before }), [
      '--drain-timeout-ms=50',
      '--kill-timeout-ms=100',
    ]);
    await running.ask('stop');
    t.expect((await running.entry({ state: 'exited', signal: 'SIGKILL', level: 'warn' })).msg).toContain(
      '--kill-timeout-ms',
    );
  });
});
