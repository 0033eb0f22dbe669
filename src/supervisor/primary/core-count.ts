/** How many workers a supervisor has by default. */
import { readFileSync } from 'node:fs';
import type os from 'node:os';
import { cgroupCpuLimit } from '../../../native/linux/cpu-limit.js';
import { requireLazily } from '../../../native/require-lazily.js';

/** The cores that Linux lets this process run on. */
function allowedCores(): number {
  const [, mask = ''] = /^Cpus_allowed:\s*(\S+)/m.exec(readFileSync('/proc/self/status', 'latin1')) ?? [];
  return BigInt(`0x0${mask.replaceAll(',', '')}`)
    .toString(2)
    .replaceAll('0', '').length;
}

/** One for each core, within the cgroup's CPU limit rounded up. Node 22 and later round that limit down. */
export function coreCount(limit = cgroupCpuLimit()): number {
  const { availableParallelism, cpus } = requireLazily('node:os') as typeof os;
  if (limit === Infinity) return availableParallelism();
  return Math.min(
    Math.ceil(limit),
    Math.max(availableParallelism(), Math.min(allowedCores(), cpus().length)),
  );
}
