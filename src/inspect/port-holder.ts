/** Finds out who holds a port, for the message of an `EADDRINUSE`. */
import { closeSync, openSync, readFileSync, readSync } from 'node:fs';
import { liveThreadOf, numbersIn, socketInode, unlessGone } from '../../native/linux/proc.js';
import { showText } from '../config/show-text.js';

/** The search blocks its caller, and a machine may have millions of sockets. */
const TIME_LIMIT_MS = 500;
const MOST_NAMED = 3;
const LONGEST_COMMAND = 80;
const LISTENING = '0A';

type InTime = () => boolean;

/** The cells of each row of a table of sockets. The kernel makes the rows as they are read, so stopping early saves time. */
function* rowsOf(table: string, inTime: InTime): Generator<string[]> {
  const fd = unlessGone(() => openSync(`/proc/thread-self/net/${table}`, 'r'), undefined);
  if (fd === undefined) return;
  try {
    const chunk = Buffer.alloc(4096);
    for (let rest = '', length; inTime() && (length = readSync(fd, chunk)) > 0;) {
      const lines = (rest + chunk.toString('latin1', 0, length)).split('\n');
      rest = lines.pop() ?? '';
      for (const line of lines) if (line.includes(':')) yield line.trim().split(/ +/);
    }
  } finally {
    closeSync(fd);
  }
}

function inodesAt(kind: 'tcp' | 'udp', port: number, onlyListeners: boolean, inTime: InTime): string[] {
  const inodes: string[] = [];
  for (const table of [kind, `${kind}6`])
    for (const [, local = '', , state, , , , , , inode = '0'] of rowsOf(table, inTime)) {
      // The kernel lists the listeners first.
      if (onlyListeners && state !== LISTENING) break;
      if (parseInt(local.slice(-4), 16) === port && inode !== '0') inodes.push(inode);
    }
  return inodes;
}

/** `undefined` unless the process is seen to have one of the sockets. */
function describeIfHolder(pid: number, inodes: ReadonlySet<unknown>, inTime: InTime): string | undefined {
  try {
    const folder = `/proc/${pid}/task/${liveThreadOf(pid) ?? pid}`;
    if (!numbersIn(`${folder}/fd`).some((fd) => inTime() && inodes.has(socketInode(folder, fd))))
      return undefined;
    const command = readFileSync(`${folder}/cmdline`, 'utf8').replaceAll('\0', ' ').trim();
    const short = command.length > LONGEST_COMMAND ? `${command.slice(0, LONGEST_COMMAND)}...` : command;
    return `process ${pid} (${showText(short)})`;
  } catch {
    // The process is another user's, or has just ended.
    return undefined;
  }
}

function findHolders(kind: 'tcp' | 'udp', port: number, inTime: InTime): string[] {
  const listeners = kind === 'tcp' ? inodesAt(kind, port, true, inTime) : [];
  // Without a listener, a connection may have been given the port as its own.
  const inodes = new Set(listeners.length > 0 ? listeners : inodesAt(kind, port, false, inTime));
  if (inodes.size === 0) return [];
  return numbersIn('/proc').flatMap((pid) => (inTime() && describeIfHolder(pid, inodes, inTime)) || []);
}

/**
 * Words such as `process 4321 (node app.js)` for the processes that hold a port, at any address of this network
 * namespace. It is `undefined` if none is found in time, as on a system without /proc or without the right to look.
 */
export function describePortHolder(kind: 'tcp' | 'udp', port: number): string | undefined {
  const deadline = performance.now() + TIME_LIMIT_MS;
  let holders: string[];
  try {
    holders = findHolders(kind, port, () => performance.now() < deadline);
  } catch {
    // A hint that fails must not hide the error that it is for.
    return undefined;
  }
  const more = holders.length > MOST_NAMED ? [`${holders.length - MOST_NAMED} more`] : [];
  return [...holders.slice(0, MOST_NAMED), ...more].join(' and ') || undefined;
}
