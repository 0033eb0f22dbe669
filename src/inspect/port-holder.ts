/** Finds out who holds a port, for the message of an `EADDRINUSE`. */
import {
  folderOf,
  listenersIn,
  numbersIn,
  readText,
  socketInode,
  socketsIn,
} from '../../native/linux/proc.js';
import { showText } from '../config/show-text.js';

/** The search blocks its caller, and a machine may have millions of sockets. */
const TIME_LIMIT_MS = 500;
const MOST_NAMED = 3;
const LONGEST_COMMAND = 80;
const SELF = '/proc/thread-self';

type InTime = () => boolean;

function inodesAt(
  port: number,
  sockets: Iterable<{ port: number; inode: string }>,
  inTime: InTime,
): string[] {
  const inodes: string[] = [];
  for (const socket of sockets) {
    if (!inTime()) break;
    if (socket.port === port && socket.inode !== '0') inodes.push(socket.inode);
  }
  return inodes;
}

/** `undefined` unless the process is seen to have one of the sockets. */
function describeIfHolder(pid: number, inodes: ReadonlySet<unknown>, inTime: InTime): string | undefined {
  try {
    const folder = folderOf(pid);
    if (!numbersIn(`${folder}/fd`).some((fd) => inTime() && inodes.has(socketInode(folder, fd))))
      return undefined;
    const command = readText(`${folder}/cmdline`).replaceAll('\0', ' ').trim();
    const short = command.length > LONGEST_COMMAND ? `${command.slice(0, LONGEST_COMMAND)}...` : command;
    return `process ${pid} (${showText(short)})`;
  } catch {
    // The process is another user's, or has just ended.
    return undefined;
  }
}

function findHolders(kind: 'tcp' | 'udp', port: number, inTime: InTime): string[] {
  const listeners = kind === 'tcp' ? inodesAt(port, listenersIn(SELF), inTime) : [];
  // Without a listener, a connection may have been given the port as its own.
  const inodes = new Set(
    listeners.length > 0
      ? listeners
      : [kind, `${kind}6`].flatMap((table) => inodesAt(port, socketsIn(`${SELF}/net/${table}`), inTime)),
  );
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
