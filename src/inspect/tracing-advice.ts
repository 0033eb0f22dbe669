/** What would give this process the right to trace another. */
import { statSync } from 'node:fs';
import { folderOf } from '../../native/linux/proc.js';
import { readSysctl } from '../../native/linux/sysctl.js';

/** Yama's strictest level, which holds for root too. */
const NO_TRACING = 3;
const CAPABILITY = 'as root with CAP_SYS_PTRACE (a container needs --cap-add SYS_PTRACE)';

/** The folder of a process that has changed its user belongs to root, and only root may trace such a process. */
function ownerOf(pid: number): number | undefined {
  try {
    return statSync(`${folderOf(pid)}/fd`).uid;
  } catch {
    return undefined;
  }
}

export function tracingAdvice(pid: number): string {
  const scope = readSysctl('kernel.yama.ptrace_scope') ?? 0;
  if (scope >= NO_TRACING)
    return 'the sysctl kernel.yama.ptrace_scope is 3, which forbids that until a reboot';
  const owner = ownerOf(pid);
  if (!owner || scope > 1) return `run it ${CAPABILITY}`;
  const asOwner = owner === process.geteuid?.() ? [] : [`as its user, ${owner}`];
  const withoutYama = scope === 0 ? [] : ['with the sysctl kernel.yama.ptrace_scope set to 0'];
  const alternative = [...asOwner, ...withoutYama].join(', ');
  return `run it ${CAPABILITY}${alternative && `, or ${alternative}`}`;
}
