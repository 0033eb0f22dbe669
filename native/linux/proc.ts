/** What /proc tells of processes. */
import { readdirSync, readlinkSync } from 'node:fs';
import { hasCode } from '../../platforms/base/socket.js';

/** Returns `fallback` if a file under /proc has gone with its descriptor or its process. */
export function unlessGone<T>(read: () => T, fallback: T): T {
  try {
    return read();
  } catch (error) {
    if (hasCode(error, 'ENOENT', 'ESRCH')) return fallback;
    throw error;
  }
}

/** The numbers that name a folder's entries, in order: processes, threads or descriptors. */
export const numbersIn = (folder: string): number[] =>
  unlessGone(() => readdirSync(folder), [])
    .map(Number)
    .filter(Number.isInteger)
    .sort((a, b) => a - b);

/** A thread of the process that still runs. Once the main thread has exited, only the others' folders show anything. */
export function liveThreadOf(pid: number): number | undefined {
  const isLive = (thread: number): boolean =>
    unlessGone(() => readlinkSync(`/proc/${pid}/task/${thread}/cwd`), undefined) !== undefined;
  return isLive(pid) ? pid : numbersIn(`/proc/${pid}/task`).find(isLive);
}

/** The inode that names the socket behind a descriptor, in every process that has it. `undefined` if it is no socket. */
export function socketInode(folder: string, fd: number): string | undefined {
  return /^socket:\[(\d+)\]$/.exec(unlessGone(() => readlinkSync(`${folder}/fd/${fd}`), ''))?.[1];
}
