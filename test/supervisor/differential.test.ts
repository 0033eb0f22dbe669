// Whatever a program and its clients get done alone, they get done under `run` with its default settings.
import { rmSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { describe, test } from 'vitest';
import { notesOf } from '../deploying/support.js';
import { findTool, needs } from '../support/needs.js';
import { slowed } from '../support/slowdown.js';
import { until } from '../support/waiting.js';
import { command, freePort, HOST, isRefused, run, shortFolder, site } from './harness.js';
import { ORDINARY_PROGRAMS } from './ordinary-programs.js';

const MOST_SESSIONS = 2000;

const PRELUDE = `
  const [fs, http, net, dgram] = ['fs', 'http', 'net', 'dgram'].map((name) => require('node:' + name));
  const [port, path, pid] = [Number(process.env.PORT), process.env.SOCKET_PATH, String(process.pid)];
  const see = (value) => fs.appendFileSync(process.env.NOTES, JSON.stringify(value) + '\\n');
  async function gate(name) {
    while (!fs.existsSync(process.env.GATES + '/' + name)) await new Promise((resolve) => setTimeout(resolve, 10));
  }`;

/** It keeps a pool of connections to the program, and passes every failure on. Resolves to its port. */
async function startNginx(t, { write, folder, port }) {
  const front = await freePort(t);
  const temporary = ['client_body', 'proxy', 'fastcgi', 'uwsgi', 'scgi'].map(
    (what) => `${what}_temp_path ${folder};`,
  );
  const config = `daemon off; master_process off; pid ${folder}/pid; events {}
    http {
      access_log off; ${temporary.join(' ')}
      map $http_upgrade $upgrading { default upgrade; '' ''; }
      upstream app { server ${HOST}:${port} max_fails=0; keepalive 8; }
      server {
        listen ${HOST}:${front};
        location / {
          proxy_pass http://app; proxy_http_version 1.1; proxy_buffering off; proxy_next_upstream off;
          proxy_set_header Upgrade $http_upgrade; proxy_set_header Connection $upgrading;
        }
      }
    }`;
  command(t, [findTool('nginx'), '-e', join(folder, 'errors'), '-c', write('nginx.conf', config)]);
  await until(async () => !(await isRefused(front)));
  return front;
}

async function compare(t, { source, session, isHttp, silenceMs = 0 }) {
  needs(t, 'linuxHost', ...(isHttp ? ['nginx'] : []));
  const place = await site(t);
  const path = join(shortFolder(t), 's');
  const script = place.write('app.cjs', PRELUDE + source);
  const env = { ...place.env, SOCKET_PATH: path, GATES: place.folder };
  const direct = { port: place.port, path };
  const ways = [direct, ...(isHttp ? [{ port: await startNginx(t, place) }] : [])];
  let sessions = 0;

  function converse(where, inTheMiddle = () => undefined) {
    const gate = `gate-${sessions++}`;
    const midway = async (pid) => (await inTheMiddle(Number(pid)), void place.write(gate, ''));
    return session(where, { gate, midway }).catch((error) => `failed: ${error.code ?? ''} ${error.message}`);
  }

  const alone = command(t, [process.execPath, script], { env });
  await until(() => notesOf(place).length > 0);
  const expected = await converse(direct);
  t.expect(String(expected)).not.toContain('failed');
  for (const where of ways) t.expect(await converse(where)).toEqual(expected);
  const seenAlone = new Set(notesOf(place));
  alone.child.kill('SIGKILL');
  await alone.ended;
  place.write('notes', '');
  rmSync(path, { force: true });

  const running = await run(t, { script, env });
  const pidsIn = (state) =>
    [...running.output.matchAll(new RegExp(`pid (\\d+)\\) ${state}`, 'g'))].map(([, pid]) => +pid);

  /** Some sessions are in their middle all through the event. Others come and go meanwhile, unless it is a crash. */
  async function across(happen, { held, hasTraffic }) {
    const [inside, results] = [[], []];
    let [isOver, release] = [false, undefined];
    const released = new Promise((resolve) => (release = resolve));
    const holding = held.map((where) => converse(where, (pid) => (inside.push(pid), released)));
    await Promise.race([until(() => inside.length === held.length), ...holding]);
    const traffic = (hasTraffic ? ways : []).map(async (where) => {
      while (!isOver && sessions < MOST_SESSIONS)
        results.push(await converse(where).finally(() => sleep(20)));
    });
    await happen(inside).finally(() => (isOver = true));
    await Promise.all(traffic);
    release();
    results.push(...(await Promise.all(holding)));
    t.expect(results, running.output).toEqual(results.map(() => expected));
  }

  const busy = { held: [...ways, ...ways, ...ways], hasTraffic: true };
  const signal = (name, line) => (running.child.kill(name), running.logs(line));
  await across(() => signal('SIGTTIN', 'scaled to 3'), busy);
  await across(() => signal('SIGTTOU', 'scaled to 2'), busy);
  await across(async () => {
    await signal('SIGHUP', 'reloaded');
    // Only time can show that a silent connection is not given up.
    await sleep(silenceMs);
  }, busy);
  await across(
    async ([spared]) => {
      const before = pidsIn('listening');
      process.kill(
        before.findLast((pid) => pid !== spared),
        'SIGKILL',
      );
      await until(() => pidsIn('listening').length > before.length);
    },
    { held: [direct], hasTraffic: false },
  );
  for (const where of ways) t.expect(await converse(where)).toEqual(expected);
  t.expect(new Set(notesOf(place))).toEqual(seenAlone);
  t.expect(running.output).not.toMatch(/outlasted|failed|Error/);
}

describe.concurrent('alone and under run, through a scaling, a reload and a crash', () => {
  for (const [name, row] of Object.entries(ORDINARY_PROGRAMS))
    test(name, (t) => compare(t, row), slowed(120_000));
});
