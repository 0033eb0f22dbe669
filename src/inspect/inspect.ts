/** Inspects a process, and its descendants if asked. */
import { childrenByParent, liveThreadOf } from '../../native/linux/proc.js';
import { hasCode } from '../../platforms/base/socket.js';
import type { Finding } from './findings/finding.js';
import { watchForFindings } from './findings/watch.js';
import { type InspectedProcess, readProcess } from './read-process.js';

export interface InspectOptions {
  /** Only sockets that have this port at either end are read. */
  readonly port: number | undefined;
  readonly withDescendants: boolean;
  /** It is called before any wait to see whether a socket is stuck. */
  readonly onWatch: () => void;
}

export interface Inspection {
  readonly findings: readonly Finding[];
  /** Each comes before its own children. */
  readonly processes: readonly InspectedProcess[];
  readonly children: readonly number[];
  /** An error for each descendant that could not be read. */
  readonly failures: readonly unknown[];
}

export async function inspectProcess(
  pid: number,
  { port, withDescendants, onWatch }: InspectOptions,
): Promise<Inspection> {
  const processes = [readProcess(pid, port)];
  const family = childrenByParent();
  // This command is itself a child of the shell that it may be asked about.
  const childrenOf = (parent: number): number[] =>
    (family.get(parent) ?? []).filter((child) => child !== process.pid && liveThreadOf(child) !== undefined);
  const children = childrenOf(pid);
  const failures: unknown[] = [];
  const descendants = new Set(withDescendants ? children : []);
  for (const descendant of descendants) {
    for (const child of childrenOf(descendant)) descendants.add(child);
    try {
      processes.push(readProcess(descendant, port));
    } catch (error) {
      if (!hasCode(error, 'ESRCH')) failures.push(error);
    }
  }
  return { findings: await watchForFindings(processes, onWatch), processes, children, failures };
}
