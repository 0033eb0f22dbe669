// The oracle for `register` and `prepare` is the same program without them.
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { expect, test } from 'vitest';
import { needs } from '../support/needs.js';
import { PROJECT, start, temporaryFolder } from '../support/programs.js';
import { certificate } from '../support/tls.js';

const PROGRAM = fileURLToPath(new URL('differential-program.mjs', import.meta.url));
/** The first two count only on the listener, and the last only before it is bound. */
const options = { maxSegmentSize: 1000, deferAcceptMs: 5000, reuseAddress: true };

async function run(scene, mode, env = {}) {
  const config = join(temporaryFolder(), 'sockets.json');
  writeFileSync(config, JSON.stringify({ defaults: options, connect: { defaults: { ttl: 9 } } }));
  // A thread refuses the first flag if it is given it by name.
  const flags = [
    '--max-old-space-size=500',
    ...(mode === 'register' ? ['--import', 'sockwright/register'] : []),
  ];
  const settings = JSON.stringify({
    scene,
    mode,
    options,
    certificate: scene === 'tls' ? await certificate() : undefined,
  });
  const { code, stdout, stderr } = await start([process.execPath, ...flags, PROGRAM, settings], {
    cwd: PROJECT,
    env: { SOCKWRIGHT_CONFIG: config, ...env },
  }).ended;
  expect({ mode, code, stderr }).toEqual({ mode, code: 0, stderr: '' });
  return JSON.parse(stdout);
}

async function expectSame(scene, runs) {
  const [plain, ...others] = await Promise.all([run(scene, 'plain'), ...runs]);
  expect(new Set(plain.witnessed)).toEqual(new Set([false]));
  for (const { lines, witnessed } of others) {
    expect(lines).toEqual(plain.lines);
    expect(witnessed).toEqual(plain.witnessed.map(() => true));
  }
}

test.for([
  'net',
  'tls',
  'http',
  'dgram',
  'cluster',
  'cluster with one shared socket',
  'child_process',
  'worker_threads',
])(
  'a program of %s sees the same under register and through prepare, and has its options',
  async (scene, t) => {
    needs(t, 'linux', 'deferAcceptMs', 'maxSegmentSize', 'balancing');
    await expectSame(scene, [run(scene, 'register'), run(scene, 'prepare')]);
  },
);

test("if a primary's shared sockets cannot be reached, its workers bind for themselves", async (t) => {
  needs(t, 'linux', 'deferAcceptMs', 'maxSegmentSize', 'balancing');
  const scene = 'cluster with one shared socket';
  await expectSame(scene, [run(scene, 'register', { SOCKWRIGHT_FAIL_PROBES: 'sharedListeners' })]);
});
