// Programs as they are really written, on the libraries that they really use.
import { once } from 'node:events';
import http from 'node:http';
import { io } from 'socket.io-client';
import { describe, test } from 'vitest';
import { WebSocket } from 'ws';
import { command, freePort, get, HOST, load, program, site, supervised } from '../supervisor/harness.js';
import { readAll } from '../support/sockets.js';
import { eventually, until } from '../support/waiting.js';
import { failuresOf, launch, served, service } from './support.js';

const open = async (port, path) =>
  (await once(http.get({ host: HOST, port, path, agent: false }), 'response'))[0];

describe.concurrent('with --primary', () => {
  test("socket.io's cluster adapter sends a binary broadcast to every client, also after a reload", async (t) => {
    const before = `
      import { createAdapter } from '@socket.io/cluster-adapter';
      import { Server } from 'socket.io';
      const io = new Server(server, { adapter: createAdapter() });
      io.on('connection', (socket) => socket.on('shout', (bytes) => io.emit('heard', bytes, slot)).emit('slot', slot));
      process.on('SIGTERM', () => io.close());`;
    const place = await site(t, program({ before }));
    const primary = place.write(
      'primary.mjs',
      `import cluster from 'node:cluster';
      import { setupPrimary } from '@socket.io/cluster-adapter';
      setupPrimary();
      cluster.setupPrimary({ serialization: 'advanced' });`,
    );
    const running = await service(t, place, [`--primary=${primary}`, '--drain-timeout-ms=100000']);
    async function broadcastToNewClients() {
      const options = { transports: ['websocket'], forceNew: true, reconnection: false };
      const clients = Array.from({ length: 20 }, () => io(`ws://${HOST}:${place.port}`, options));
      t.onTestFinished(() => clients.forEach((client) => client.close()));
      const all = (event) =>
        Promise.all(clients.map((client) => new Promise((got) => client.once(event, got))));
      t.expect(new Set(await all('slot')).size).toBe(2);
      const bytes = Buffer.from([0, 255, 128, 10]);
      clients[0].emit('shout', bytes);
      t.expect(await all('heard')).toEqual(Array(20).fill(bytes));
      return { left: all('disconnect') };
    }
    const { left } = await broadcastToNewClients();
    t.expect((await running.ask('reload')).code).toBe(0);
    await left;
    await broadcastToNewClients();
  });

  test("prom-client's aggregator sums the workers' metrics, and its server does not outlive a stop", async (t) => {
    const before = `
      import { AggregatorRegistry, Counter } from 'prom-client';
      new AggregatorRegistry();
      const requests = new Counter({ name: 'requests_total', help: 'Requests' });
      routes.count = () => requests.inc();`;
    const [place, metricsPort] = [await site(t, program({ before })), await freePort(t)];
    const primary = place.write(
      'primary.cjs',
      `const registry = new (require('prom-client').AggregatorRegistry)();
      require('node:http')
        .createServer(async (request, response) => response.end(await registry.clusterMetrics()))
        .listen(${metricsPort}, '${HOST}');`,
    );
    const running = await service(t, place, [`--primary=${primary}`]);
    const slots = [];
    await until(async () => slots.push((await get(place.port, '/count')).slot) && new Set(slots).size === 2);
    const metrics = String(await readAll(await open(metricsPort, '/metrics')));
    t.expect(metrics).toContain(`\nrequests_total ${slots.length}\n`);
    t.expect((await running.ask('stop')).code).toBe(0);
    t.expect((await running.ended).code).toBe(0);
  });

  test('a module that fails, or is missing, ends the start before any worker', async (t) => {
    const place = await site(t);
    for (const [primary, text] of [
      [
        place.write('bad.mjs', `await null; throw new Error('no database');`),
        'could not be run: no database',
      ],
      ['missing.mjs', 'which --primary names'],
    ]) {
      const running = launch(t, place, [`--primary=${primary}`]);
      t.expect((await running.ended).code).toBe(1);
      t.expect(running.entries().map(({ event }) => event)).toEqual(['started', 'start-failed']);
      t.expect(running.output).toContain(text);
    }
  });
});

describe.concurrent('a program', () => {
  test("under supervise has the serialization of its primary's cluster.setupPrimary", async (t) => {
    const { script, env, write } = await site(t, program({ before: 'process.send(new Map([[1, 2n]]));' }));
    const primary = write(
      'primary.mjs',
      `import cluster from 'node:cluster';
      import { supervise } from 'sockwright';
      cluster.setupPrimary({ serialization: 'advanced' });
      cluster.on('message', (worker, message) => console.log(String(message.get(1))));
      await (await supervise({ script: ${JSON.stringify(script)}, workers: 1 })).stop();`,
    );
    const running = command(t, [process.execPath, primary], { env });
    t.expect([(await running.ended).code, running.output]).toEqual([0, '2\n']);
  });

  test('on Fastify closes its own WebSockets on SIGTERM, which comes once its event streams have ended', async (t) => {
    const source = `
      import websocket from '@fastify/websocket';
      import fastify from 'fastify';
      const app = fastify();
      await app.register(websocket);
      app.get('/socket', { websocket: true }, () => {});
      app.get('/events', (request, reply) => {
        reply.hijack().raw.writeHead(200, { 'content-type': 'text/event-stream' }).write('data: hello\\n\\n');
        const endWithDrain = setInterval(() => app.server.listening || setTimeout(end, 300), 10);
        const end = () => (clearInterval(endWithDrain), reply.raw.writableEnded || reply.raw.end('data: goodbye\\n\\n'));
      });
      app.get('/', async () => ({ pid: process.pid }));
      process.once('SIGTERM', async () => {
        for (const client of app.websocketServer.clients) client.close(4001);
        await app.close();
        process.exit();
      });
      await app.listen({ port: Number(process.env.PORT), host: '${HOST}' });`;
    const options = { workers: 1, drainTimeoutMs: 100_000, idleTimeoutMs: 500 };
    const { supervisor, port, pids, exitOf } = await supervised(t, source, options);
    const [old] = pids();
    const client = new WebSocket(`ws://${HOST}:${port}/socket`);
    await once(client, 'open');
    const stream = await open(port, '/events');
    const traffic = load(t, port);
    const [[code], events] = await Promise.all([once(client, 'close'), readAll(stream), supervisor.reload()]);
    t.expect([code, String(events)]).toEqual([4001, 'data: hello\n\ndata: goodbye\n\n']);
    t.expect(await exitOf(old)).toMatchObject({ code: 0, forced: 0 });
    await served(traffic);
    t.expect(await failuresOf(traffic)).toEqual([]);
  });

  test("on terminus turns its readiness path to 503 on 'sockwright:stopping', and serves through the delay", async (t) => {
    const before = `
      import { createTerminus, HealthCheckError } from '@godaddy/terminus';
      let isStopping = false;
      process.on('sockwright:stopping', () => (isStopping = true));
      const check = async () => { if (isStopping) throw new HealthCheckError('stopping', []); };
      createTerminus(server, { healthChecks: { '/ready': check } });`;
    const options = { workers: 1, readyPath: '/ready', stopDelayMs: 100_000 };
    const { supervisor, port } = await supervised(t, program({ before }), options);
    t.expect((await get(port, '/ready')).status).toBe(200);
    void supervisor.stop();
    await eventually(async () => t.expect((await get(port, '/ready')).status).toBe(503));
    t.expect(await get(port)).toMatchObject({ status: 200, pid: supervisor.status().workers[0].pid });
  });

  test('in TypeScript runs through --node-arg=--import=tsx, and a reload rereads its --env-file', async (t) => {
    const place = await site(t);
    const source = `
      import { createServer, type Server } from 'node:http';
      enum Status { Fine = 200 }
      const server: Server = createServer((_, response) =>
        response.writeHead(Status.Fine).end(JSON.stringify({ value: process.env.GREETING })));
      server.listen(Number(process.env.PORT), '${HOST}');`;
    place.write('app.ts', source);
    place.write('.env', 'GREETING=one');
    const flags = ['--workers=1', '--node-arg=--import=tsx', '--node-arg=--env-file=.env'];
    const running = await service(t, { ...place, script: 'app.ts' }, [...flags, `--cwd=${place.folder}`]);
    t.expect((await running.entry({ event: 'ready' })).addresses).toEqual([`${HOST}:${place.port}`]);
    t.expect((await get(place.port)).value).toBe('one');
    place.write('.env', 'GREETING=two');
    t.expect((await running.ask('reload')).code).toBe(0);
    t.expect((await get(place.port)).value).toBe('two');
  });

  test('that forks its own workers under node:cluster runs only its worker branch', async (t) => {
    const before = `import cluster from 'node:cluster'; routes.branch = () => cluster.isPrimary;`;
    const { port } = await supervised(t, program({ before }), { workers: 1 });
    t.expect((await get(port, '/branch')).value).toBe(false);
  });
});
