import { copyFileSync, cpSync, mkdirSync, readFileSync, realpathSync, rmSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { describe, test } from 'vitest';
import {
  command,
  distinct,
  get,
  getMany,
  load,
  program,
  shortFolder,
  site,
  supervised,
} from '../supervisor/harness.js';
import { needs } from '../support/needs.js';
import { PROJECT } from '../support/programs.js';
import { failureOf } from '../support/sockets.js';
import { until } from '../support/waiting.js';
import { answering, failuresOf, flip, served, service } from './support.js';

/** A trial that only a failure or a stop ends. */
const ENDLESS = 100_000;
/** `load` has this many clients, and each has one request at a time. */
const CLIENTS = 4;

const untilOnTrial = (supervisor, count) =>
  until(() => supervisor.status().leaving.filter(({ standingBy }) => standingBy).length === count);

/** Gives a release a copy of the package of its own, as an install does. */
function installIn(folder) {
  const modules = join(folder, 'node_modules');
  for (const name of ['package.json', 'dist'])
    cpSync(join(PROJECT, name), join(modules, 'sockwright', name), { recursive: true });
  symlinkSync(join(PROJECT, 'node_modules', 'koffi'), join(modules, 'koffi'));
  return join(modules, 'sockwright', 'dist', 'cli.cjs');
}

describe.concurrent('with minUptimeMs', () => {
  test('a release that overwrote the old one and crashes after seconds loses only what was inside it', async (t) => {
    const { supervisor, port, write, pids, events } = await supervised(t, program(), {
      minUptimeMs: ENDLESS,
      idleTimeoutMs: 500,
    });
    const old = pids();
    const traffic = load(t, port);
    const before = `if (slot === 1) server.once('request', () => setTimeout(() => process.exit(5), 2000));`;
    write('app.mjs', program({ release: 2, before }));
    t.expect((await failureOf(supervisor.reload())).message).toContain(
      'exited with code 5 during the reload',
    );
    t.expect(pids()).toEqual(old);
    t.expect(distinct(await getMany(port, 20), 'release')).toEqual([1]);
    const exits = () => events.filter(({ state }) => state === 'exited');
    await until(() => exits().length === 2);
    t.expect(exits().map(({ slot, reason }) => `${slot} ${reason}`)).toEqual(['1 crash', '0 rollback']);
    await served(traffic);
    const failures = await failuresOf(traffic);
    t.expect(failures.length).toBeLessThanOrEqual(CLIENTS);
    t.expect(failures.filter((code) => code !== 'ECONNRESET' && code !== 'EPIPE')).toEqual([]);
    t.expect(distinct(traffic.answers, 'release')).toEqual([1, 2]);
  });

  test('a release that lasts replaces the old workers only then, and fails no request', async (t) => {
    const options = { minUptimeMs: 700, readyPath: '/' };
    const { supervisor, port, write, pids, events } = await supervised(t, program(), options);
    const old = pids();
    const traffic = load(t, port);
    const times = {};
    supervisor.on('worker', ({ slot, state }) => (times[`${slot} ${state}`] = performance.now()));
    write('app.mjs', program({ release: 2 }));
    await supervisor.reload();
    // Node's timers count from the start of the loop's turn.
    t.expect(times['0 draining'] - times['1 listening']).toBeGreaterThan(600);
    t.expect(events.filter(({ state }) => state === 'draining')).toMatchObject(
      old.map((pid) => ({ pid, reason: 'reload' })),
    );
    t.expect(distinct(await getMany(port, 20), 'release')).toEqual([2]);
    t.expect(await failuresOf(traffic)).toEqual([]);
  });

  test('a release that stops passing readyPath is undone', async (t) => {
    const options = { workers: 1, minUptimeMs: ENDLESS, readyPath: '/' };
    const { supervisor, port, write } = await supervised(t, program(), options);
    const before = `let status = 200; ${answering('status')} routes.sicken = () => void (status = 503);`;
    write('app.mjs', program({ release: 2, before }));
    const reloaded = failureOf(supervisor.reload());
    await until(async () => (await get(port, '/sicken')).release === 2);
    t.expect(await reloaded).toMatchObject({
      code: 'ERR_WORKER_UNHEALTHY',
      message: t.expect.stringContaining('failed / during the reload (it answered 503)'),
    });
    t.expect(await get(port)).toMatchObject({ release: 1, status: 200 });
  });

  test('a release that hangs is undone, also without readyPath', async (t) => {
    needs(t, 'posix');
    const { supervisor, port, pids } = await supervised(t, program(), { workers: 1, minUptimeMs: 200 });
    const old = pids();
    supervisor.on('worker', ({ pid, state }) => state === 'listening' && process.kill(pid, 'SIGSTOP'));
    t.expect((await failureOf(supervisor.reload())).message).toContain('did not answer within 5 s');
    t.expect([(await get(port)).pid]).toEqual(old);
  });

  test('a release that closes its server and lingers is undone', async (t) => {
    const { supervisor, port, pids, write } = await supervised(t, program(), {
      workers: 1,
      minUptimeMs: 3000,
    });
    const old = pids();
    write('app.mjs', program({ release: 2, before: 'setInterval(() => {}, 1000);' }));
    const reloaded = failureOf(supervisor.reload());
    await untilOnTrial(supervisor, 1);
    await until(async () => (await get(port)).release === 2);
    await get(port, '/close');
    t.expect((await reloaded).message).toContain(`closed 127.0.0.1:${port} during the reload`);
    t.expect([(await get(port)).pid]).toEqual(old);
  });

  test('a stop during the trial ends the old workers and the new', async (t) => {
    const { supervisor, events } = await supervised(t, program(), { workers: 1, minUptimeMs: ENDLESS });
    const reloaded = failureOf(supervisor.reload());
    await untilOnTrial(supervisor, 1);
    await supervisor.stop();
    t.expect((await reloaded).code).toBe('ERR_SUPERVISOR_STOPPED');
    const exits = events.filter(({ state }) => state === 'exited');
    t.expect(exits.map(({ reason }) => reason)).toEqual(['stop', 'stop']);
  });
});

describe.concurrent('releases behind a link', () => {
  test("a restart and a new slot run the slot's release although the link has been flipped", async (t) => {
    const place = await site(t);
    const [first] = [1, 2].map((release) => place.write(`releases/${release}/app.mjs`, program({ release })));
    const options = { workers: 1, cwd: flip(place, 1), script: 'app.mjs' };
    const { supervisor, exitOf } = await supervised(t, place, options);
    flip(place, 2);
    const { pid } = await get(place.port, '/crash');
    t.expect(await exitOf(pid)).toMatchObject({ code: 3, reason: 'crash' });
    t.expect((await get(place.port)).release).toBe(1);
    await supervisor.scale(2);
    t.expect(supervisor.status().workers).toMatchObject(
      [1, 0].map((restarts) => ({ release: realpathSync(first), restarts })),
    );

    // With its release gone, the current one is better than none.
    await supervisor.scale(1);
    rmSync(join(place.folder, 'releases/1'), { recursive: true });
    await exitOf((await get(place.port, '/crash')).pid);
    t.expect((await get(place.port)).release).toBe(2);
  });

  test(
    'ten deploys that keep only the last two releases fail no request',
    { timeout: 180_000 },
    async (t) => {
      const place = await site(t);
      // Outside the project, so that no other copy of the package can be found.
      const folder = shortFolder(t);
      const folderOf = (release) => join(folder, 'releases', `${release}`);
      function deploy(release) {
        installIn(folderOf(release));
        copyFileSync(place.write('app.mjs', program({ release })), join(folderOf(release), 'app.mjs'));
        return flip({ folder }, release);
      }
      const current = deploy(1);
      const running = await service(t, { script: 'app.mjs', env: place.env }, ['--workers=1'], {
        cli: join(current, 'node_modules/sockwright/dist/cli.cjs'),
        cwd: current,
        env: { PWD: current },
      });
      const traffic = load(t, place.port);
      for (let release = 2; release <= 11; release++) {
        deploy(release);
        const { code, output } = await running.ask('reload');
        t.expect(code, output).toBe(0);
        rmSync(folderOf(release - 2), { recursive: true, force: true });
        await served(traffic, (answer) => answer.release === release, 1);
      }
      t.expect(await failuresOf(traffic)).toEqual([]);
      await running.entry({ state: 'exited', pid: (await get(place.port, '/crash')).pid });
      t.expect((await get(place.port)).release).toBe(11);
      t.expect((await running.ask('stop')).code).toBe(0);
      t.expect((await running.ended).code).toBe(0);
    },
  );

  test('the deploy script in the docs exits 0 on a good release, and 1 with the link put back on a bad one', async (t) => {
    needs(t, 'linux', 'sh');
    const place = await site(t);
    for (const [release, before] of [[1], [2], [3, 'process.exit(1);']])
      place.write(`releases/${release}/app.mjs`, program({ release, before }));
    for (const release of [1, 2, 3]) installIn(join(place.folder, `releases/${release}`));
    const current = flip(place, 1);
    const running = await service(t, { ...place, script: 'app.mjs' }, ['--workers=1', `--cwd=${current}`]);
    const [script] = /^#!\/bin\/sh[^`]*/m.exec(
      readFileSync(join(PROJECT, 'docs/sharing/deployment.md'), 'utf8'),
    );
    const local = script.replaceAll('/srv/app', place.folder).replaceAll('/run/app/control', running.control);
    const deploy = (release) => command(t, ['sh', place.write('deploy.sh', local), release]).ended;
    t.expect((await deploy('2')).code).toBe(0);
    t.expect((await deploy('3')).code).toBe(1);
    t.expect((await get(place.port)).release).toBe(2);
    t.expect(realpathSync(current)).toBe(realpathSync(join(place.folder, 'releases/2')));
  });
});

test.concurrent('a reload after the Node binary has been removed names that as the cause', async (t) => {
  needs(t, 'linux');
  const place = await site(t);
  const node = join(place.folder, 'bin', 'node');
  mkdirSync(join(place.folder, 'bin'));
  copyFileSync(process.execPath, node);
  const running = await service(t, place, ['--workers=1'], { node });
  rmSync(node);
  const { code, output } = await running.ask('reload');
  t.expect(code).toBe(1);
  t.expect(output).toMatch(/ENOENT.*the Node that runs the supervisor, .*node.* is gone/);
  t.expect((await get(place.port)).status).toBe(200);
});
