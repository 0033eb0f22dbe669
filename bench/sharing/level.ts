/** Prints what a supervisor holds before and after 50 reloads. It needs --expose-gc. */
import { readdirSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { supervise } from 'sockwright';

export interface Held {
  readonly heapBytes: number;
  readonly residentBytes: number;
  readonly descriptors: number;
}

const [workers, script = ''] = process.argv.slice(2);
const supervisor = await supervise({ script, workers: Number(workers), execArgv: [] });

async function heldAfter(reloads: number): Promise<Held> {
  for (let done = 0; done < reloads; done++) await supervisor.reload();
  while (supervisor.status().leaving.length > 0) await sleep(10);
  // A worker's channel closes a moment after it has exited.
  await sleep(100);
  globalThis.gc?.();
  const { heapUsed, rss } = process.memoryUsage();
  return { heapBytes: heapUsed, residentBytes: rss, descriptors: readdirSync('/proc/self/fd').length };
}

// The first reloads compile code, which is no leak.
console.log(JSON.stringify([await heldAfter(10), await heldAfter(50)]));
await supervisor.stop();
