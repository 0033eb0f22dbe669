// Programs without a port, and what `run` says when it is started in the wrong way.
import net from 'node:net';
import os from 'node:os';
import { Queue } from 'bullmq';
import { tcp } from 'sockwright';
import { describe, test, vi } from 'vitest';
import { coreCount } from '../../src/supervisor/primary/core-count.js';
import { command, freePort, get, HOST, program, site, supervised } from '../supervisor/harness.js';
import { startRedis } from '../support/databases.js';
import { needs } from '../support/needs.js';
import { CLI } from '../support/programs.js';
import { failureOf } from '../support/sockets.js';
import { closed, until } from '../support/waiting.js';
import { notesOf, service, sockwright } from './support.js';

describe.concurrent('a program that never listens', () => {
  test('is reloaded in the middle of a BullMQ job, which finishes once', async (t) => {
    needs(t, 'redis-server');
    const redis = await startRedis();
    const connection = { host: HOST, port: redis.port };
    const queue = new Queue('jobs', { connection });
    t.onTestFinished(() => queue.close().then(redis.stop));
    const source = `
      import fs from 'node:fs';
      import { setTimeout as sleep } from 'node:timers/promises';
      import { Worker } from 'bullmq';
      const note = (text) => fs.appendFileSync(process.env.NOTES, text + '\\n');
      const worker = new Worker('jobs', async ({ name }) => {
        note('began ' + name + ' ' + process.pid);
        while (!fs.existsSync(process.env.NOTES + '.go')) await sleep(10);
        note('finished ' + name + ' ' + process.pid);
      }, { connection: ${JSON.stringify(connection)} });
      process.once('SIGTERM', () => worker.close());
      await worker.waitUntilReady();
      process.send('ready');`;
    const running = await supervised(t, source, { workers: 1, waitReady: true, killTimeoutMs: 100 });
    const [old] = running.pids();
    t.expect(running.supervisor.status().serving).toBe(true);
    await queue.add('first', {});
    await until(() => notesOf(running).length === 1);
    await running.supervisor.reload();
    await queue.add('second', {});
    await until(() => notesOf(running).length === 2);
    running.write('notes.go', '');
    t.expect(await running.exitOf(old)).toMatchObject({ code: 0, reason: 'reload' });
    await until(async () => (await queue.getCompletedCount()) === 2);
    const [next] = running.pids();
    t.expect(notesOf(running).sort()).toEqual([
      `began first ${old}`,
      `began second ${next}`,
      `finished first ${old}`,
      `finished second ${next}`,
    ]);
  });

  test('is restarted when it has nothing left to do', async (t) => {
    const source = "process.send('ready'); setTimeout(() => {}, 1500);";
    const { pids, exitOf } = await supervised(t, source, { workers: 1, waitReady: true });
    t.expect(await exitOf(pids()[0])).toMatchObject({ code: 0, reason: 'crash' });
  });
});

test.concurrent.for([
  ['a server', `server.listen(port, 'localhost');`],
  ['a UDP socket', `(await import('node:dgram')).createSocket('udp4').bind(port, '${HOST}');`],
])("a program that sends 'ready' as it opens %s is ready only once that listens", async ([, listen], t) => {
  const source = program({ listen: `${listen} process.send('ready');` });
  const { supervisor } = await supervised(t, source, { workers: 1, waitReady: true });
  t.expect(supervisor.status().workers[0].listeners).toHaveLength(1);
});

describe.concurrent('run', () => {
  test('says what to give in place of npm start', async (t) => {
    const { folder, write } = await site(t);
    write('package.json', JSON.stringify({ scripts: { start: 'node dist/main.js' } }));
    t.expect(await sockwright(t, ['run', 'npm', 'start'], { cwd: folder })).toEqual({
      code: 1,
      output: t.expect.stringContaining('sockwright run dist/main.js'),
    });
  });

  test('says that NODE_OPTIONS loads an agent into the supervisor too', async (t) => {
    const place = await site(t);
    const agent = place.write('agent.cjs', '');
    const running = await service(t, place, ['--workers=1'], { env: { NODE_OPTIONS: `-r ${agent}` } });
    t.expect((await running.entry({ event: 'preload', level: 'warn' })).msg).toContain(
      '--node-arg=--require=',
    );
  });

  test('names the process that holds its port', async (t) => {
    needs(t, 'linux');
    const { script, env, port } = await site(t);
    const holder = command(t, [
      process.execPath,
      '-e',
      `net.createServer().listen(${port}, '${HOST}', () => console.log('up'))`,
    ]);
    await holder.logs('up');
    const { output } = await sockwright(t, ['run', '--workers=1', script], { env });
    t.expect(output).toContain(`the port is held by process ${holder.child.pid} (`);
  });

  test('serves a port that it inherits once for each family', async (t) => {
    needs(t, 'linux', 'ipv6');
    const six = (await tcp().ipv6Only().bind('[::1]:0').create()).listen();
    const { port } = six.localAddress();
    const four = (await tcp().bind({ host: HOST, port }).create()).listen();
    t.onTestFinished(() => [four, six].forEach((socket) => socket.close()));
    const { script, env } = await site(t, program({ listen: `server.listen(${port});` }));
    const activate = ['sh', '-c', 'LISTEN_PID=$$ LISTEN_FDS=2 exec "$@"', 'sh'];
    const stdio = ['ignore', 'pipe', 'pipe', four.fd, six.fd];
    const running = command(t, [...activate, process.execPath, CLI, 'run', '--workers=2', script], {
      env,
      stdio,
    });
    await running.logs(' ready');
    const statuses = async () =>
      (await Promise.all([HOST, '::1'].map((host) => get(port, '/', { host })))).map(({ status }) => status);
    t.expect(await statuses()).toEqual([200, 200]);
    running.child.kill('SIGHUP');
    await running.logs('reloaded');
    t.expect([await statuses(), running.output.includes('no worker listens')]).toEqual([[200, 200], false]);
  });

  test('reads PROXY headers only on the ports that it is given, and within the time that it is given', async (t) => {
    const other = await freePort(t);
    const place = await site(t, program({ before: `http.createServer(app).listen(${other}, '${HOST}');` }));
    const flags = [
      `--accept-proxy=${HOST}`,
      `--accept-proxy-port=${place.port}`,
      '--accept-proxy-timeout-ms=50',
    ];
    const running = await service(t, place, ['--workers=1', ...flags]);
    await closed(
      net
        .connect(place.port, HOST)
        .on('error', () => {})
        .resume(),
    );
    await running.logs('within 50 ms');
    t.expect([(await get(other)).status, (await failureOf(get(place.port))).code]).toEqual([
      200,
      'ECONNRESET',
    ]);
  });

  test.for([
    [['--accept-proxy-port=80'], '--accept-proxy-port needs the proxies'],
    [[`--accept-proxy=${HOST}`, '--accept-proxy-port=70000'], '--accept-proxy-port must be'],
    [['--ready-header=Host: a'], '--ready-header needs a path'],
    [['--ready-path=/', '--ready-header=secret'], '--ready-header must be a name and a value'],
    [['--ready-path=/', '--ready-header=A: secret\r\nB: c'], '--ready-header must be valid in HTTP'],
    [['--give-up-ms=0'], '--give-up-ms must be'],
  ])('refuses %j', async ([flags, text], t) => {
    const { code, output } = await sockwright(t, ['run', ...flags, 'app.js']);
    t.expect([code, output, output.includes('secret')]).toEqual([2, t.expect.stringContaining(text), false]);
  });
});

test('a limit of 1.5 CPUs gives two workers, also where Node rounds it down', (t) => {
  needs(t, 'linuxHost');
  if (os.availableParallelism() < 2) t.skip('needs two cores');
  const spy = vi.spyOn(os, 'availableParallelism').mockReturnValue(1);
  t.onTestFinished(() => spy.mockRestore());
  t.expect([coreCount(1.5), coreCount(0.5), coreCount(Infinity)]).toEqual([2, 1, 1]);
});
