// npm run soak [-- --seconds N --seed N]. The seed repeats the choices; their timing is the machine's.
import { spawnSync } from 'node:child_process';
import { randomInt } from 'node:crypto';
import { mkdtempSync, readFileSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { parseArgs } from 'node:util';

const DESCRIPTOR_LIMIT = 256;

function refuse(message) {
  console.error(message);
  process.exit(2);
}

const { seconds = '600', seed = `${randomInt(2 ** 32)}` } = parseArgs({
  options: { seconds: { type: 'string' }, seed: { type: 'string' } },
}).values;
if (!/^[1-9]\d{0,4}$/.test(seconds) || !/^\d{1,10}$/.test(seed))
  refuse('--seconds and --seed take whole numbers');
if (spawnSync('strace', ['-V']).status !== 0)
  refuse('The soak needs Linux and strace, which witnesses every close');
console.log(`Soaking for ${seconds} s with --seed ${seed}`);

const folder = mkdtempSync(join(tmpdir(), 'sockwright-soak-'));
const log = join(folder, 'failed-closes');
const { status, signal } = spawnSync(
  'sh',
  [
    ...['-c', `ulimit -n ${DESCRIPTOR_LIMIT} && exec "$@"`, 'sh'],
    ...[
      'strace',
      '-f',
      '-qq',
      '--seccomp-bpf',
      '--failed-only',
      '-e',
      'trace=close',
      '-e',
      'signal=none',
      '-o',
      log,
    ],
    ...[process.execPath, '--expose-gc', fileURLToPath(new URL('soak.mjs', import.meta.url)), seed, seconds],
  ],
  { stdio: 'inherit' },
);
const closedTwice = readFileSync(log, 'utf8')
  .split('\n')
  .filter((line) => line.includes('EBADF'));
rmSync(folder, { recursive: true });

if (closedTwice.length > 0) console.error(`Closed when not open:\n${closedTwice.slice(0, 20).join('\n')}`);
const holds = status === 0 && closedTwice.length === 0;
console.log(
  holds ? 'The soak holds.' : `The soak failed (${signal ?? `exit code ${status}`}) with --seed ${seed}.`,
);
process.exitCode = holds ? 0 : 1;
