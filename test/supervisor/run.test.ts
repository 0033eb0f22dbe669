import { readdirSync, readFileSync, renameSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { OwnedSocket } from 'sockwright';
import { describe, expect, test } from 'vitest';
import { isRoot, needs } from '../support/needs.js';
import { CLI } from '../support/programs.js';
import { descriptorCount, receiveText } from '../support/sockets.js';
import { eventually } from '../support/waiting.js';
import { ss } from '../support/witness.js';
import {
  command,
  distinct,
  get,
  getMany,
  heldRequest,
  HOST,
  isRefused,
  program,
  run,
  site,
} from './harness.js';

const sockwright = (t, args, options) => command(t, [process.execPath, CLI, 'run', ...args], options);

/** Plays the service manager's end of NOTIFY_SOCKET. */
function manager(t) {
  const name = `sockwright-test-${process.pid}-${t.task.id}`;
  const socket = OwnedSocket.create({ family: 'unix', type: 'datagram' }).bind(`\0${name}`);
  t.onTestFinished(() => socket.close());
  return { address: `@${name}`, next: () => receiveText(socket) };
}

describe.concurrent('sockwright run', () => {
  test('logs each change, reloads on SIGHUP, scales on SIGTTIN and SIGTTOU, and exits 0 on SIGTERM', async (t) => {
    const place = await site(t, program({ before: `console.log('from worker', slot);` }));
    const running = await run(t, place);
    const { child, logs } = running;
    expect(running.output).toContain(`2 workers ready on ${HOST}:${place.port}`);
    expect(running.output).toContain('from worker 1');
    expect(running.output.split('\n')[0]).toContain(`the supervisor is process ${child.pid};`);
    place.write('app.mjs', program({ release: 2 }));
    child.kill('SIGHUP');
    await logs('reloaded');
    await eventually(async () => expect(distinct(await getMany(place.port, 20), 'release')).toEqual([2]));
    for (const [signal, line] of [
      ['SIGTTIN', 'scaled to 3 workers'],
      ['SIGTTOU', 'scaled to 2 workers'],
      ['SIGTTOU', 'scaled to 1 worker'],
      ['SIGTTOU', 'removing a worker failed'],
    ]) {
      child.kill(signal);
      await logs(line);
    }
    await eventually(async () => expect(distinct(await getMany(place.port, 20), 'slot')).toEqual([0]));
    child.kill('SIGTERM');
    expect(await running.ended).toEqual({ code: 0, signal: null });
    for (const state of ['starting', 'listening', 'draining', 'exited on SIGTERM'])
      expect(running.output.match(new RegExp(`worker \\d \\(pid \\d+\\) ${state}`, 'g'))).toHaveLength(5);
  });

  test('finishes a request and exits 0 after SIGINT to the whole process group', async (t) => {
    const place = await site(t);
    const running = await run(t, place);
    const finish = await heldRequest(place.port);
    process.kill(-running.child.pid, 'SIGINT');
    await eventually(async () => expect(await isRefused(place.port)).toBe(true));
    await running.logs('sockwright: waiting up to 20 s for open connections (5 s for idle ones)');
    process.kill(-running.child.pid, 'SIGTERM');
    await running.logs('already stopping: waiting up to 20 s');
    expect((await finish()).status).toBe(200);
    expect(await running.ended).toEqual({ code: 0, signal: null });
  });

  test('leaves no worker behind after SIGKILL, and each first finishes its requests', async (t) => {
    const before = `process.on('SIGTERM', () => setInterval(() => {}, 1000));`;
    const place = await site(t, program({ before }));
    const running = await run(t, place, ['--kill-timeout-ms', '100']);
    const finish = await heldRequest(place.port);
    running.child.kill('SIGKILL');
    await eventually(async () => expect(await isRefused(place.port)).toBe(true));
    expect((await finish()).status).toBe(200);
    expect((await running.ended).signal).toBe('SIGKILL');
  });

  test('exits 1 on a taken port, which the program hears of first, and says so once', async (t) => {
    const place = await site(t);
    await run(t, place, ['--workers', '1']);
    const script = place.write(
      'fastify.mjs',
      `import fastify from 'fastify';
      const app = fastify().addHook('onClose', async () => console.log('cleaned up'));
      process.once('SIGTERM', () => app.close());
      await app.listen({ port: ${place.port}, host: '${HOST}' }).catch(() => app.close().then(() => process.exit(1)));`,
    );
    const running = sockwright(t, ['--workers', '2', script]);
    expect((await running.ended).code).toBe(1);
    expect(running.output).toContain('cleaned up');
    expect(running.output.match(/already listens/g)).toHaveLength(1);
    expect(running.output).not.toMatch(/SIGKILL|draining|group|unsettled/);
  });

  test('says what a slow start waits for, and exits 0 on SIGTERM during it', async (t) => {
    const { script, env } = await site(t, program({ listen: '' }));
    const running = sockwright(t, ['--workers', '1', script], { env });
    await running.logs('waiting up to 30 s for every worker to call listen');
    running.child.kill('SIGTERM');
    expect((await running.ended).code).toBe(0);
  });

  test('exits 1 if it cannot start and 2 on wrong usage, and says why', async (t) => {
    const place = await site(t);
    await run(t, place, ['--workers', '1']);
    for (const [args, code, text] of [
      [['--workers', '1', place.script], 1, 'EADDRINUSE'],
      [
        ['--workers', '1', '--start-timeout-ms', '50', place.write('idle.js', '')],
        1,
        'not listening after 50 ms',
      ],
      [['--config', place.write('bad.json', '{ "default": {} }'), place.script], 1, 'defaults'],
      [['missing.js'], 1, 'There is no script'],
      [[], 2, 'Name the program'],
      [['--workers', '0', place.script], 2, '--workers must be a whole number from 1'],
      [['--stop-delay-ms', '1s', place.script], 2, '--stop-delay-ms must be a whole number'],
      [['--steer', 'weight', place.script], 2, '--steer must be one of'],
    ]) {
      const running = sockwright(t, args, { env: place.env });
      expect((await running.ended).code, running.output).toBe(code);
      expect(running.output).toContain(text);
    }
  });

  test('rereads the config and follows a flipped working folder on SIGHUP, and outlives a bad config', async (t) => {
    const place = await site(t);
    const current = join(place.folder, 'current');
    for (const release of [1, 2]) {
      place.write(
        `release-${release}/app.mjs`,
        program({ release, before: 'routes.args = () => process.argv.slice(2);' }),
      );
      place.write(`release-${release}/sockets.json`, JSON.stringify({ defaults: { ttl: 10 * release } }));
    }
    symlinkSync('release-1', current);
    const running = sockwright(t, ['--workers=1', '--config', 'sockets.json', 'app.mjs', '--workers', '9'], {
      cwd: current,
      env: { ...place.env, PWD: current },
    });
    await running.logs(' ready');
    expect((await get(place.port, '/args')).value).toEqual(['--workers', '9']);
    symlinkSync('release-2', `${current}.new`);
    renameSync(`${current}.new`, current);
    running.child.kill('SIGHUP');
    await running.logs('reloaded');
    place.write('release-2/sockets.json', '{');
    running.child.kill('SIGHUP');
    await running.logs(/the reload failed: .*sockets\.json/);
    expect(await get(place.port, '/option/ttl')).toMatchObject({ release: 2, value: { listener: 20 } });
  });

  test('serves an inherited listener, notifies its manager, and hides both from the workers', async (t) => {
    needs(t, 'linux', 'systemd-socket-activate', 'ss');
    const before = `routes.env = () => Object.keys(process.env).filter((name) => /^(LISTEN_|NOTIFY_)/.test(name));`;
    const { port, script, env } = await site(t, program({ before, listen: 'server.listen(port);' }));
    const { address, next } = manager(t);
    const variables = Object.entries({ ...env, NOTIFY_SOCKET: address }).map(
      (pair) => `--setenv=${pair.join('=')}`,
    );
    const activate = ['systemd-socket-activate', '--listen', `${HOST}:${port}`, ...variables];
    const running = command(t, [...activate, process.execPath, CLI, 'run', '--workers', '2', script]);
    await running.logs('Listening on');
    // This connection starts the service, and waits in the inherited queue.
    expect((await get(port, '/env')).value).toEqual([]);
    // Newer releases of the tool speak to the manager too.
    while ((await next()) !== 'READY=1');
    expect(ss('-tl', `sport = :${port}`)).toEqual([expect.stringContaining(`${HOST}:${port}`)]);

    const sentAt = process.hrtime.bigint() / 1000n;
    running.child.kill('SIGHUP');
    const [, microseconds] = /^RELOADING=1\nMONOTONIC_USEC=(\d+)$/.exec(await next());
    expect(BigInt(microseconds)).toBeGreaterThan(sentAt);
    expect(BigInt(microseconds)).toBeLessThan(process.hrtime.bigint() / 1000n);
    expect(await next()).toBe('READY=1');
    expect((await get(port)).status).toBe(200);
    running.child.kill('SIGTERM');
    expect(await next()).toBe('STOPPING=1');
    expect((await running.ended).code).toBe(0);
  });

  test('as process 1 reaps orphans, restarts a worker, and stops on SIGTERM', async (t) => {
    needs(t, 'linux', 'netns');
    const before = `
      import { execSync } from 'node:child_process';
      routes.orphan = () => Number(execSync('sleep 0.05 >/dev/null 2>&1 & echo $!'));
      routes.exists = (request, response, pid) => { try { return process.kill(Number(pid), 0); } catch { return false; } };
      routes.parent = () => process.ppid;
      routes.stop = () => process.kill(1, 'SIGTERM');`;
    const place = await site(t, program({ before }));
    const running = await run(t, place, ['--workers', '1'], {
      prefix: ['unshare', isRoot ? '-pf' : '-Urpf'],
    });
    expect((await get(place.port, '/parent')).value).toBe(1);
    const { value: orphan } = await get(place.port, '/orphan');
    // A zombie can still be signalled.
    await eventually(async () => expect((await get(place.port, `/exists/${orphan}`)).value).toBe(false));
    await get(place.port, '/crash');
    await running.logs('exited with code 3');
    expect((await get(place.port, '/stop')).status).toBe(200);
    expect((await running.ended).code).toBe(0);
  });

  test('keeps its descriptors and children level over fifty reloads', async (t) => {
    needs(t, 'linux');
    const place = await site(t);
    const script = place.write(
      'app.cjs',
      `require('node:net').createServer().listen(process.env.PORT, '${HOST}');`,
    );
    const { child, logs } = await run(t, { ...place, script }, ['--workers', '1']);
    const before = descriptorCount({ pid: child.pid });
    for (let reloads = 1; reloads <= 50; reloads++) {
      child.kill('SIGHUP');
      await logs('reloaded', reloads);
    }
    await logs('exited', 50);
    await eventually(() => expect(descriptorCount({ pid: child.pid })).toBeLessThanOrEqual(before));
    const isChild = (pid) => {
      try {
        return readFileSync(`/proc/${pid}/status`, 'utf8').includes(`\nPPid:\t${child.pid}\n`);
      } catch {
        return false;
      }
    };
    expect(readdirSync('/proc').filter(isChild)).toHaveLength(1);
  });
});

test('supervise installs no signal handler, and lets its process end after stop', async (t) => {
  const { script, env, folder } = await site(t);
  const source = `
    import { supervise } from 'sockwright';
    const supervisor = await supervise({ script: ${JSON.stringify(script)}, workers: 1 });
    console.log(process.eventNames().filter((name) => String(name).startsWith('SIG') && name !== 'SIGWINCH').length);
    await supervisor.stop();`;
  // The workers must not inherit these flags.
  const running = command(t, [process.execPath, '--input-type=module', '-e', source], { env, cwd: folder });
  expect([(await running.ended).code, running.output]).toEqual([0, '0\n']);
});
