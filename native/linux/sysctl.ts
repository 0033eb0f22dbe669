import { readFileSync } from 'node:fs';

/** A numeric sysctl, or `undefined` where it cannot be read, as in a sandbox without /proc. */
export function readSysctl(name: string): number | undefined {
  try {
    return Number(readFileSync(`/proc/sys/${name.replaceAll('.', '/')}`, 'latin1'));
  } catch {
    return undefined;
  }
}

/** Whether a filter screens this thread's system calls. Without /proc that cannot be ruled out. */
export function isUnderSeccomp(): boolean {
  try {
    return /^Seccomp:\s*[12]/m.test(readFileSync('/proc/thread-self/status', 'latin1'));
  } catch {
    return true;
  }
}
