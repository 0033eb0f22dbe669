// How a worker leaves, and what cannot freeze or fool its supervisor.
import { execFileSync, spawn } from 'node:child_process';
import { once } from 'node:events';
import { closeSync, constants, openSync, readSync } from 'node:fs';
import net from 'node:net';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { describe, test } from 'vitest';
import { notesOf, service } from '../deploying/support.js';
import { needs } from '../support/needs.js';
import { CLI } from '../support/programs.js';
import { readAll } from '../support/sockets.js';
import { until } from '../support/waiting.js';
import {
  connected,
  get,
  getMany,
  heldRequest,
  HOST,
  isAlive,
  program,
  run,
  shortFolder,
  site,
  supervised,
} from './harness.js';

const GET = (path) => `GET ${path} HTTP/1.1\r\nHost: a\r\n\r\n`;

describe.concurrent('a stop', () => {
  test.for([
    ['a server', `server.listen(port, '${HOST}');`],
    [
      'an OwnedSocket',
      `const { tcp } = await import('sockwright');
      for await (const client of (await tcp().bind('${HOST}:' + port).listenOwned()).connections())
        server.emit('connection', client.toStream());`,
    ],
  ])('serves what is queued for %s that is held up', async ([, listen], t) => {
    const { supervisor, port, pids } = await supervised(t, program({ listen }));
    const workers = pids();
    for (const pid of workers) process.kill(pid, 'SIGSTOP');
    const answers = (await Promise.all(Array.from({ length: 40 }, () => connected(port)))).map((send) =>
      send(),
    );
    const stopped = supervisor.stop();
    await until(() => supervisor.status().workers.length === 0);
    await sleep(300);
    for (const pid of workers) process.kill(pid, 'SIGCONT');
    t.expect((await Promise.all(answers)).map(({ status }) => status)).toEqual(Array(40).fill(200));
    await stopped;
  });

  test('logs the queued connections that no worker took within its limit', async (t) => {
    needs(t, 'acceptQueue');
    const place = await site(t);
    const running = await service(t, place, [
      '--workers=1',
      '--stop-timeout-ms=300',
      '--kill-timeout-ms=100',
    ]);
    process.kill((await running.status()).workers[0].pid, 'SIGSTOP');
    for (let made = 0; made < 3; made++)
      await once(
        net.connect(place.port, HOST).on('error', () => {}),
        'connect',
      );
    running.child.kill('SIGTERM');
    t.expect(await running.entry({ event: 'unserved' })).toMatchObject({ unserved: 3, level: 'warn' });
  });

  test('closes a kept-alive connection after 5 s, which a reload leaves to the server', async (t) => {
    const before = 'server.keepAliveTimeout = 600_000;';
    const { supervisor, port, pids, exitOf } = await supervised(t, program({ before }), {
      workers: 1,
      drainTimeoutMs: 600_000,
    });
    const [old] = pids();
    const client = net.connect(port, HOST);
    client.write(GET('/'));
    await once(client, 'data');
    await supervisor.reload();
    await sleep(5800);
    t.expect(client.readableEnded).toBe(false);
    await supervisor.stop();
    t.expect((await exitOf(old)).forced).toBe(0);
  });

  test('ends its drain at a second SIGINT, as the log has said, and not at the same one twice', async (t) => {
    const before = "process.on('SIGTERM', () => (note('cleaned up'), process.exit()));";
    const place = await site(t, program({ before }));
    const running = await run(t, place, ['--drain-timeout-ms=600000', '--stop-delay-ms=600000']);
    await heldRequest(place.port);
    running.child.kill('SIGINT');
    running.child.kill('SIGINT');
    await running.logs('a second SIGINT (Ctrl-C) ends the drain at once');
    t.expect((await get(place.port)).status).toBe(200);
    running.child.kill('SIGINT');
    t.expect(await running.ended).toEqual({ code: 0, signal: null });
    t.expect([running.output, notesOf(place)]).toEqual([
      t.expect.stringContaining('1 connection outlasted'),
      ['cleaned up', 'cleaned up'],
    ]);
  });
});

describe.concurrent('a leaving program', () => {
  test('gets no request after its signal, and a connection ends with the stream that its handler ends', async (t) => {
    const before = `
      const streams = [];
      routes.events = (request, response) => new Promise(() => streams.push(response.writeHead(200)) && response.write('first'));
      process.on('SIGTERM', () => {
        server.on('request', () => note('request after the signal'));
        for (const stream of streams) stream.end('last');
        setTimeout(process.exit, 1000);
      });`;
    const running = await supervised(t, program({ before }), { workers: 1, drainTimeoutMs: 300 });
    const [old] = running.pids();
    const [streaming, idle] = ['/events', '/'].map((path) => {
      const client = net
        .connect({ port: running.port, host: HOST, allowHalfOpen: true })
        .on('error', () => {});
      return (client.write(GET(path)), client);
    });
    await Promise.all([once(streaming, 'data'), once(idle, 'data')]);
    idle.on('end', () => idle.end());
    const [rest] = await Promise.all([readAll(streaming), running.supervisor.reload()]);
    t.expect(String(rest)).toContain('last');
    streaming.end(GET('/'));
    t.expect([(await running.exitOf(old)).forced, notesOf(running)]).toEqual([1, []]);
  });

  test('has the drain time that was not used for its clean-up', async (t) => {
    const before = "process.on('SIGTERM', () => setTimeout(() => process.exit(7), 600));";
    const { supervisor, pids, exitOf } = await supervised(t, program({ before }), {
      workers: 1,
      killTimeoutMs: 50,
    });
    const [old] = pids();
    await supervisor.reload();
    t.expect(await exitOf(old)).toMatchObject({ code: 7, signal: null });
  });

  test('gets SIGINT if it handles only that', async (t) => {
    const before = "process.on('SIGINT', (name) => (note(name), process.exit()));";
    const running = await supervised(t, program({ before }), { workers: 1 });
    await running.supervisor.stop();
    t.expect(notesOf(running)).toEqual(['SIGINT']);
  });

  test('that has no handler is not ended before its log is written', async (t) => {
    const before = `
      const log = fs.createWriteStream(process.env.NOTES, { flags: 'a' });
      const writeLines = (left) => left > 0 && log.write('line\\n', () => writeLines(left - 1));
      server.on('connection', (socket) => socket.on('close', () => writeLines(200)));`;
    const running = await supervised(t, program({ before }), { workers: 1 });
    const finish = await heldRequest(running.port);
    const stopped = running.supervisor.stop();
    await until(() => running.supervisor.status().workers.length === 0);
    await Promise.all([finish(), stopped]);
    t.expect(notesOf(running)).toHaveLength(200);
  });
});

describe.concurrent('the supervisor', () => {
  test('counts no time against its workers while the whole service is paused', async (t) => {
    const place = await site(t);
    const limits = ['--hang-timeout-ms=3000', '--drain-timeout-ms=3000', '--kill-timeout-ms=500'];
    const running = await service(t, place, ['--workers=1', '--idle-timeout-ms=60000', ...limits]);
    const finish = await heldRequest(place.port);
    running.child.kill('SIGHUP');
    await running.entry({ event: 'reloaded' });
    const { pid } = running.entries().findLast(({ state }) => state === 'listening');
    // The worker is paused first and resumed last, so a ping is sure to be unanswered across the pause.
    process.kill(pid, 'SIGSTOP');
    const answer = get(place.port);
    await sleep(100);
    process.kill(-running.child.pid, 'SIGSTOP');
    await sleep(4000);
    process.kill(running.child.pid, 'SIGCONT');
    await sleep(100);
    process.kill(-running.child.pid, 'SIGCONT');
    t.expect([(await answer).pid, (await finish()).status]).toEqual([pid, 200]);
    t.expect(running.entries().filter(({ reason }) => reason === 'hang')).toEqual([]);
  });

  test('serves on and stops while its log is not read, and counts the lines that it drops', async (t) => {
    needs(t, 'mkfifo');
    const primary = `process.on('SIGWINCH', () => { for (let i = 0; i < 1000; i++) process.emitWarning('x'.repeat(1000)); });`;
    const place = await site(t);
    const fifo = join(shortFolder(t), 'log');
    execFileSync('mkfifo', [fifo]);
    const [reader, writer] = [openSync(fifo, constants.O_RDONLY | constants.O_NONBLOCK), openSync(fifo, 'w')];
    const args = [
      CLI,
      'run',
      '--workers=1',
      `--primary=${place.write('primary.mjs', primary)}`,
      place.script,
    ];
    const child = spawn(process.execPath, args, {
      env: { ...process.env, ...place.env },
      stdio: ['ignore', writer, writer],
      detached: true,
    });
    t.onTestFinished(
      () =>
        void (
          [reader, writer].forEach((fd) => closeSync(fd)),
          isAlive(-child.pid) && process.kill(-child.pid, 'SIGKILL')
        ),
    );
    let log = '';
    const reads = (text) =>
      until(() => {
        const buffer = Buffer.alloc(1 << 16);
        try {
          log += buffer.toString('utf8', 0, readSync(reader, buffer));
        } catch {
          // Nothing has been written since the last read.
        }
        return log.includes(text);
      });
    await reads('ready');
    child.kill('SIGWINCH');
    for (let crashes = 0; crashes < 2; crashes++) {
      const { pid } = await get(place.port, '/crash');
      await until(() => !isAlive(pid));
    }
    await getMany(place.port, 4);
    await reads('of this log, because its reader had stopped');
    t.expect(Number(/dropped (\d+) lines/.exec(log)[1])).toBeGreaterThan(600);

    child.kill('SIGWINCH');
    await get(place.port);
    child.kill('SIGTERM');
    t.expect(await once(child, 'exit')).toEqual([0, null]);
  });
});
