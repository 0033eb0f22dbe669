import { readFileSync } from 'node:fs';

/** A numeric sysctl, or `undefined` where it cannot be read, as in a sandbox without /proc. */
export function readSysctl(name: string): number | undefined {
  try {
    return Number(readFileSync(`/proc/sys/${name.replaceAll('.', '/')}`, 'latin1'));
  } catch {
    return undefined;
  }
}
