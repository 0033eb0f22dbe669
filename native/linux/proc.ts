/** What /proc tells of processes. */
import { closeSync, openSync, readdirSync, readFileSync, readlinkSync, readSync } from 'node:fs';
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

export const readText = (path: string): string => unlessGone(() => readFileSync(path, 'utf8'), '');

/** The fields of `stat` from the third, the state, on. The name before them may hold any character. */
function statOf(folder: string): string[] {
  const text = readText(`${folder}/stat`);
  return text.slice(text.lastIndexOf(')') + 2).split(' ');
}

/**
 * The thread through which a process can be read. That is the main one unless it has exited, since it then shows
 * nothing. It is `undefined` if every thread has exited.
 */
export function liveThreadOf(pid: number): number | undefined {
  const hasExited = (thread: number): boolean =>
    /^[ZX]$/.test(statOf(`/proc/${pid}/task/${thread}`)[0] ?? '');
  return hasExited(pid) ? numbersIn(`/proc/${pid}/task`).find((thread) => !hasExited(thread)) : pid;
}

/** The folder that shows a process's descriptors, limits and namespaces. */
export const folderOf = (pid: number): string => `/proc/${pid}/task/${liveThreadOf(pid) ?? pid}`;

/** The children of each process that has any. Not every kernel has a file that lists them. */
export function childrenByParent(): Map<number, number[]> {
  const children = new Map<number, number[]>();
  for (const pid of numbersIn('/proc')) {
    let parent: number;
    try {
      parent = Number(statOf(`/proc/${pid}`)[1]);
    } catch (error) {
      // A /proc that is mounted with hidepid=1 lists other users' processes, and refuses their files.
      if (hasCode(error, 'EPERM', 'EACCES')) continue;
      throw error;
    }
    if (!children.get(parent)?.push(pid)) children.set(parent, [pid]);
  }
  return children;
}

/** How long a process has run. Its start is in hundredths of a second on every architecture that has tables. */
export const ageMsOf = (pid: number): number =>
  parseFloat(readText('/proc/uptime')) * 1000 - Number(statOf(`/proc/${pid}`)[19]) * 10;

/** The soft limit on a process's descriptors. */
export const descriptorLimitIn = (folder: string): number =>
  Number(/^Max open files +(\d+)/m.exec(readText(`${folder}/limits`))?.[1] ?? Infinity);

/** The inode that names the socket behind a descriptor, in every process that has it. `undefined` if it is no socket. */
export function socketInode(folder: string, fd: number): string | undefined {
  return /^socket:\[(\d+)\]$/.exec(unlessGone(() => readlinkSync(`${folder}/fd/${fd}`), ''))?.[1];
}

/** The sockets of a table such as `net/tcp`. The kernel makes the rows as they are read, so stopping early saves time. */
export function* socketsIn(table: string): Generator<{ port: number; isListening: boolean; inode: string }> {
  const fd = unlessGone(() => openSync(table, 'r'), undefined);
  if (fd === undefined) return;
  try {
    const chunk = Buffer.alloc(4096);
    for (let rest = '', length; (length = readSync(fd, chunk)) > 0;) {
      const lines = (rest + chunk.toString('latin1', 0, length)).split('\n');
      rest = lines.pop() ?? '';
      for (const line of lines.filter((each) => each.includes(':'))) {
        const [, local = '', , state, , , , , , inode = '0'] = line.trim().split(/ +/);
        yield { port: parseInt(local.slice(-4), 16), isListening: state === '0A', inode };
      }
    }
  } finally {
    closeSync(fd);
  }
}

/** The TCP listeners of a process's network namespace, which the kernel lists before the connections. */
export function* listenersIn(folder: string): Generator<{ port: number; inode: string }> {
  for (const table of ['tcp', 'tcp6'])
    for (const socket of socketsIn(`${folder}/net/${table}`)) {
      if (!socket.isListening) break;
      yield socket;
    }
}

/** How often any accept queue of a process's network namespace has overflowed. */
export function listenOverflowsIn(folder: string): number {
  const [names = [], values = []] = readText(`${folder}/net/netstat`)
    .split('\n')
    .filter((line) => line.startsWith('TcpExt:'))
    .map((line) => line.split(' '));
  return Number(values[names.indexOf('ListenOverflows')] ?? Infinity);
}
