// The database recipes of docs/options/recipes.md, against real servers.
import { once } from 'node:events';
import net from 'node:net';
import { getOption, prepare, withSocketOptions } from 'sockwright';
import { afterAll, describe, expect, test } from 'vitest';
import { findPostgres, startPostgres, startRedis } from '../support/databases.js';
import { needs } from '../support/needs.js';
import { closing, dropPackets, listening } from '../support/sockets.js';
import { closed, errorOf, until } from '../support/waiting.js';
import { ss } from '../support/witness.js';
import { expectPrepared, OPTIONS, watchConnections } from './support.js';

const host = '127.0.0.1';
const started = new Map();

/** The port of a server that is started on first use. */
async function portOf(start) {
  if (!started.has(start)) started.set(start, start());
  return (await started.get(start)).port;
}

afterAll(() => Promise.all([...started.values()].map(async (server) => (await server).stop())));

async function newPool(t, options, settings) {
  needs(t, 'posix');
  if (!findPostgres()) t.skip('needs PostgreSQL');
  const [{ default: pg }, port] = await Promise.all([import('pg'), portOf(startPostgres)]);
  const sockets = [];
  const stream = () => sockets[sockets.push(prepare(new net.Socket(), options)) - 1];
  const pool = new pg.Pool({
    host,
    port,
    user: 'postgres',
    ssl: false,
    keepAlive: true,
    stream,
    ...settings,
  });
  t.onTestFinished(() => pool.end());
  return { pool, sockets };
}

describe.concurrent('pg', () => {
  test('keeps the options as its pool grows and reconnects', async (t) => {
    const { pool, sockets } = await newPool(t, OPTIONS, { keepAliveInitialDelayMillis: 60_000 });
    const backend = async () => (await pool.query('select pg_backend_pid() as pid')).rows[0].pid;
    const pids = await Promise.all([backend(), backend()]);
    expect(sockets).toHaveLength(2);
    expectPrepared(sockets);

    pool.on('error', () => {});
    const gone = Promise.all(sockets.map(closed));
    for (const pid of pids) process.kill(pid, 'SIGTERM');
    await gone;
    expect(pids).not.toContain(await backend());
    expectPrepared(sockets.slice(2));
  });

  test('fails a query in about 3 s when its packets are dropped', async (t) => {
    needs(t, 'linux', 'ss', 'root');
    const options = { keepAlive: true, keepAliveIdleMs: 1000, keepAliveIntervalMs: 1000, keepAliveProbes: 2 };
    // Left to itself, pg would take ten probes.
    const { pool, sockets } = await newPool(t, options, { keepAliveInitialDelayMillis: 1000 });
    await pool.query('select 1');
    const [socket] = sockets;
    const { bytesWritten } = socket;
    const start = performance.now();
    const query = pool.query('select pg_sleep(50)').catch((error) => error);
    // Keep-alive starts only once the query has been acknowledged.
    const unacknowledged = () =>
      ss('-t', `sport = :${socket.localPort} and dport = :${socket.remotePort}`)[0].split(/\s+/)[2];
    await until(() => socket.bytesWritten > bytesWritten && unacknowledged() === '0');
    dropPackets(socket);
    const dropped = performance.now();
    expect(await query).toMatchObject({ code: 'ETIMEDOUT' });
    expect(performance.now() - start).toBeGreaterThan(2500);
    expect(performance.now() - dropped).toBeLessThan(5000);
  });
});

test('with userTimeoutMs of 1000, a write into dropped packets fails in under 2 s', async (t) => {
  needs(t, 'linux', 'root');
  const server = await listening();
  const socket = closing(prepare(new net.Socket(), { userTimeoutMs: 1000 })).connect(
    server.address().port,
    host,
  );
  const [[peer]] = await Promise.all([once(server, 'connection'), once(socket, 'connect')]);
  dropPackets(closing(peer));
  const start = performance.now();
  socket.write('anyone there?');
  expect(await errorOf(socket)).toMatchObject({ code: 'ETIMEDOUT' });
  expect(performance.now() - start).toBeGreaterThan(900);
  expect(performance.now() - start).toBeLessThan(2000);
});

describe('Redis clients keep the options across a reconnect', () => {
  async function expectAcrossReconnect(socketsTo, port, client, command) {
    const first = await command('CLIENT', 'ID');
    expectPrepared(socketsTo(port));
    const isBack = new Promise((resolve) => client.once('reconnecting', () => client.once('ready', resolve)));
    // The reply may be lost with the connection.
    await command('CLIENT', 'KILL', 'ID', `${first}`, 'SKIPME', 'no').catch(() => {});
    await isBack;
    expect(await command('CLIENT', 'ID')).toBeGreaterThan(first);
    expectPrepared(socketsTo(port));
  }

  test('ioredis, through its Connector', async (t) => {
    needs(t, 'posix', 'redis-server');
    const [{ AbstractConnector, Redis }, port] = await Promise.all([import('ioredis'), portOf(startRedis)]);
    class Connector extends AbstractConnector {
      constructor() {
        super(2000);
      }
      async connect() {
        this.stream = prepare(new net.Socket(), OPTIONS).connect(port, host);
        return this.stream.once('error', (error) => (this.firstError = error));
      }
    }
    const socketsTo = watchConnections();
    const client = new Redis({ Connector, keepAlive: 30_000 });
    t.onTestFinished(() => client.disconnect());
    await expectAcrossReconnect(socketsTo, port, client, (...args) => client.call(...args));
    expect(getOption(client.stream, 'noDelay')).toBe(true);
  });

  test('node-redis, in a scope that is held open', async (t) => {
    needs(t, 'posix', 'redis-server');
    const [{ createClient }, port] = await Promise.all([import('redis'), portOf(startRedis)]);
    const socketsTo = watchConnections();
    const client = createClient({ socket: { host, port } }).on('error', () => {});
    const scope = withSocketOptions({ connect: OPTIONS }, async () => {
      const ended = new Promise((resolve) => client.once('end', resolve));
      await client.connect();
      await ended;
    });
    t.onTestFinished(() => (client.destroy(), scope));
    await expectAcrossReconnect(socketsTo, port, client, (...args) => client.sendCommand(args));
  });
});
