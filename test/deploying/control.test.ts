import { once } from 'node:events';
import { existsSync, readFileSync, realpathSync, rmSync, statSync, writeFileSync } from 'node:fs';
import net from 'node:net';
import { join } from 'node:path';
import { stripVTControlCharacters } from 'node:util';
import { describe, test } from 'vitest';
import { pipeNameFor } from '../../src/cli/control/pipe-name.js';
import { statusTable } from '../../src/cli/control/status-table.js';
import {
  command,
  get,
  heldRequest,
  HOST,
  isAlive,
  program,
  shortFolder,
  site,
} from '../supervisor/harness.js';
import { needs } from '../support/needs.js';
import { CLI } from '../support/programs.js';
import { closed, eventually } from '../support/waiting.js';
import { launch, service, sockwright } from './support.js';

/** Sends these bytes, and resolves to all that comes back before the supervisor closes the connection. */
async function rawReply(path, bytes) {
  const client = net.connect({ path }).on('error', () => undefined);
  let reply = '';
  client.on('data', (text) => (reply += text));
  if (bytes) client.write(bytes);
  await closed(client);
  return reply;
}

describe.concurrent('the control socket', () => {
  test('serves status, reload, scale and stop, each of which waits for its result', async (t) => {
    const place = await site(
      t,
      program({ before: 'routes.control = () => process.env.SOCKWRIGHT_CONTROL;' }),
    );
    const control = join(shortFolder(t), 'control');
    const env = { SOCKWRIGHT_CONTROL: control };
    const running = await service(t, place, ['--workers=1'], { control, env });
    t.expect((await get(place.port, '/control')).value).toBeUndefined();

    const finish = await heldRequest(place.port);
    const status = await eventually(async () => {
      const now = JSON.parse((await sockwright(t, ['status', '--json'], { env })).output);
      t.expect(now.workers[0].connections).toBe(1);
      return now;
    });
    const { pid } = await finish();
    const release = realpathSync(place.script);
    t.expect(status).toMatchObject({
      workers: [{ slot: 0, pid, state: 'listening', release, restarts: 0, queued: 0 }],
      leaving: [],
      addresses: [{ address: HOST, port: place.port }],
    });
    t.expect(status.workers[0].uptimeMs).toBeGreaterThan(0);
    t.expect(status.workers[0].memoryBytes).toBeGreaterThan(10 * 2 ** 20);
    t.expect((await running.ask('status')).output).toMatch(new RegExp(`^0 +${pid} +listening `, 'm'));

    place.write('app.mjs', program({ release: 2 }));
    const reload = await running.ask('reload');
    t.expect(reload.code).toBe(0);
    t.expect(reload.output).toMatch(/^reloading\nworker 0 \(pid \d+\) starting from [^]*\nreloaded\n$/);
    t.expect(reload.output).not.toContain('\u001b');
    t.expect((await get(place.port)).release).toBe(2);

    t.expect((await running.ask('scale', '2')).code).toBe(0);
    place.write('app.mjs', 'process.exit(6);');
    const scale = await running.ask('scale', '3');
    t.expect(scale.code).toBe(1);
    t.expect(scale.output).toMatch(/scaling failed: .*exited with code 6/);
    const { workers } = await running.status();
    t.expect(workers).toHaveLength(2);

    t.expect((await running.ask('stop')).code).toBe(0);
    t.expect(workers.filter((worker) => isAlive(worker.pid))).toEqual([]);
    t.expect(existsSync(control)).toBe(false);
    t.expect((await running.ended).code).toBe(0);
  });

  test('is for its owner alone, is not taken from a live supervisor, and is taken from a dead one', async (t) => {
    needs(t, 'posix');
    const place = await site(t);
    const first = await service(t, place, ['--workers=1']);
    const { control } = first;
    t.expect(statSync(control).mode & 0o777).toBe(0o600);
    const rival = launch(t, place, [], { control });
    t.expect((await rival.ended).code).toBe(1);
    t.expect(rival.output).toContain('perhaps by a supervisor that is still running');
    t.expect((await first.ask('status')).code).toBe(0);

    process.kill(-first.child.pid, 'SIGKILL');
    await first.ended;
    const dead = await first.ask('reload');
    t.expect(dead.code).toBe(1);
    t.expect(dead.output).toMatch(/No supervisor answers at .*nothing listens there/);
    const second = await service(t, place, ['--workers=1'], { control });
    t.expect((await second.status()).workers).toHaveLength(1);
  });

  test('is left alone by a supervisor whose own was deleted, and that stops later', async (t) => {
    needs(t, 'posix');
    const first = await service(t, await site(t), ['--workers=1']);
    rmSync(first.control);
    const second = await service(t, await site(t), ['--workers=1'], { control: first.control });
    first.child.kill('SIGTERM');
    await first.ended;
    t.expect((await second.ask('status')).code).toBe(0);
  });

  test('tells a command that it waits for its turn', async (t) => {
    const running = await service(t, await site(t), ['--workers=1', '--min-uptime-ms=100000']);
    const reloaded = running.ask('reload');
    await running.entry({ event: 'trial' });
    const scaling = command(t, [process.execPath, CLI, 'scale', '2', '--control', running.control]);
    await scaling.logs('scaling waits for the operation that is under way');
    await running.ask('stop');
    t.expect([(await reloaded).code, (await scaling.ended).code]).toEqual([1, 1]);
  });

  test('does not replace a file that is no socket', async (t) => {
    needs(t, 'posix');
    const control = join(shortFolder(t), 'notes');
    writeFileSync(control, 'mine');
    const running = launch(t, await site(t), [], { control });
    t.expect((await running.ended).code).toBe(1);
    t.expect(running.output).toContain('a file that is no socket is there');
    t.expect(readFileSync(control, 'utf8')).toBe('mine');
  });

  test('refuses malformed, oversized and silent clients, and serves others meanwhile', async (t) => {
    const place = await site(t);
    const running = await service(t, place, ['--workers=1']);
    const cases = [
      ['reload\n', 'one line with a JSON object'],
      ['null\n', 'one line with a JSON object'],
      ['{"command":"toString"}\n', 'command must be one of'],
      ['{"command":"scale","workers":-1}\n', 'workers must be a whole number'],
      ['x'.repeat(2000), 'longer than 1024 bytes'],
      ['{"command":"stop"', 'did not arrive within'],
      ['', 'did not arrive within'],
    ];
    const replies = await Promise.all(cases.map(([bytes]) => rawReply(running.control, bytes)));
    for (const [index, [, text]] of cases.entries())
      t.expect(JSON.parse(replies[index]).failure).toContain(text);

    const crowd = Array.from({ length: 100 }, () => rawReply(running.control, ''));
    const { status } = JSON.parse(await rawReply(running.control, '{"command":"status"}\n'));
    t.expect(status.workers).toHaveLength(1);
    await Promise.all(crowd);
    t.expect(running.entries().at(-1).event).toBe('ready');
  });

  test('finishes a reload whose client has left, and fails one that a stop overtakes', async (t) => {
    const place = await site(t);
    const running = await service(t, place, ['--workers=1']);
    const client = net.connect({ path: running.control });
    client.write('{"command":"reload"}\n');
    await once(client, 'data');
    client.destroy();
    await running.entry({ event: 'reloaded' });

    place.write('app.mjs', program({ listen: '' }));
    const reload = running.ask('reload');
    await running.logs('"reloading","event"', 2);
    t.expect((await running.ask('stop')).code).toBe(0);
    t.expect((await reload).code).toBe(1);
    t.expect((await reload).output).toContain('the reload failed: The supervisor has been stopped');
  });

  test("shows a reload's progress slot by slot on a terminal", async (t) => {
    needs(t, 'linux', 'script');
    const running = await service(t, await site(t));
    const line = `'${process.execPath}' '${CLI}' reload --control '${running.control}'`;
    const terminal = command(t, ['script', '-qec', line, '/dev/null'], { env: { TERM: 'xterm' } });
    t.expect((await terminal.ended).code).toBe(0);
    const frames = terminal.output.split('\u001b[2A\u001b[J').map(stripVTControlCharacters);
    t.expect(frames[0]).toContain('· slot 0  waiting\r\n· slot 1  waiting');
    t.expect(frames[1]).toMatch(/^… slot 0 {2}pid \d+ starting\r\n· slot 1 {2}waiting/);
    t.expect(frames.at(-1)).toMatch(/^✓ slot 0 {2}pid \d+ listening, .*\r\n✓ slot 1 {2}.*\r\nreloaded/);
  });

  test('commands exit 1 if no supervisor answers, and 2 on wrong usage', async (t) => {
    const folder = shortFolder(t);
    const other = net.createServer((socket) => socket.resume().end('220 ready\n'));
    await once(other.listen(pipeNameFor(join(folder, 'other')) ?? join(folder, 'other')), 'listening');
    const bySignal = process.platform === 'win32' ? '' : ', or send it SIGHUP';
    t.onTestFinished(() => void other.close());
    for (const [args, code, text] of [
      [['status', `--control=${join(folder, 'none')}`], 1, 'there is no such socket'],
      [['stop', `--control=${join(folder, 'other')}`], 1, 'something else listens there'],
      [['reload'], 2, `with --control PATH or SOCKWRIGHT_CONTROL${bySignal}`],
      [['scale', '0', `--control=${join(folder, 'none')}`], 2, 'N must be a whole number from 1'],
    ]) {
      const result = await sockwright(t, args);
      t.expect(result.code, result.output).toBe(code);
      t.expect(result.output).toContain(text);
    }
  });
});

test('the status table in the docs is what a trial looks like', (t) => {
  const worker = (slot, pid, release, facts) => ({
    ...{
      slot,
      pid,
      state: 'listening',
      stalled: false,
      standingBy: false,
      restarts: 0,
      queued: 0,
      eventLoopDelayMs: 2,
    },
    ...{ release: `/srv/app/releases/${release}/app.js`, listeners: ['[::]:8080'], ...facts },
  });
  const old = { standingBy: true, uptimeMs: 11_100_000, memoryBytes: 141 * 2 ** 20 };
  const lastExit = { code: 1, signal: null, reason: 'crash', error: 'Error: no database', agoMs: 11_101_000 };
  const lines = statusTable({
    serving: true,
    slots: [{ slot: 0 }, { slot: 1, lastExit }],
    workers: [
      worker(0, 4310, 8, { uptimeMs: 6200, memoryBytes: 88 * 2 ** 20, connections: 32 }),
      worker(1, 4322, 8, { uptimeMs: 5100, memoryBytes: 86 * 2 ** 20, connections: 27 }),
    ],
    leaving: [worker(0, 2201, 7, { ...old, connections: 4 }), worker(1, 2202, 7, { ...old, connections: 1 })],
    addresses: [],
  });
  const page = readFileSync(new URL('../../docs/sharing/control.md', import.meta.url), 'utf8');
  t.expect(page).toContain(stripVTControlCharacters(lines.join('\n')));
});
