/** What the supervisor's checks cost while nothing happens. */
import { setTimeout as sleep } from 'node:timers/promises';
import { latenciesAtRate } from '../sharing/clients.js';
import { percentOfCore } from '../sharing/costs.js';
import { withServer } from '../sharing/servers.js';
import type { Figure } from '../support/figures.js';

const IDLE_MS = 10_000;
/** V8 compacts a new process's heap a few times, with or without these options. */
const SETTLE_MS = 25_000;

const everyOption = (hangTimeoutMs: number): string[] => [
  '--wait-ready',
  '--ready-path=/',
  '--min-uptime-ms=500',
  `--hang-timeout-ms=${hangTimeoutMs}`,
  '--max-memory-mb=512',
  '--stall-ms=50',
  '--stop-timeout-ms=5000',
  '--log-format=json',
  '--control=control',
];

function idlePercent(flags: readonly string[]): Promise<number> {
  return withServer('sockwright', { flags, env: { SAYS_READY: '1' } }, async (server) => {
    // After a reload and traffic, so that anything which they have set going would show.
    await server.signal('SIGHUP');
    await latenciesAtRate(server.port, 100, 1);
    await sleep(SETTLE_MS);
    return percentOfCore(server, IDLE_MS);
  });
}

export const run = (): Promise<Figure[]> =>
  Promise.all(
    [10, 1].map(async (seconds) => ({
      what: `idle with every option, and a hang timeout of ${seconds} s: of one core`,
      value: await idlePercent(everyOption(seconds * 1000)),
      unit: '%',
      atMost: 1,
    })),
  );
