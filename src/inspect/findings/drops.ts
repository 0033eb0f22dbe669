/** Findings from a socket's count of drops, which says neither when nor why the kernel dropped. */
import {
  ageMsOf,
  folderOf,
  listenersIn,
  listenOverflowsIn,
  socketInode,
} from '../../../native/linux/proc.js';
import type { Figures } from '../read-socket.js';
import { amount, duration, placeOf, type Rule, type Verdict, type WatchedSocket } from './finding.js';

const HOUR_MS = 3_600_000;

const dropsOf = ({ memoryInfo }: Figures): number => memoryInfo?.drops ?? 0;

const newDropsOf = ({ first, now }: WatchedSocket): number => dropsOf(now) - dropsOf(first);

/** Drops that have stopped are no news if they come to less than one for each hour that the process has run. */
export const areNews = (drops: number, newDrops: number, ageMs: number): boolean =>
  drops > 0 && (newDrops > 0 || drops >= ageMs / HOUR_MS);

const lately = (newDrops: number, watchedMs: number): string =>
  `${newDrops > 0 ? newDrops : 'none'} of them in the last ${duration(watchedMs)}`;

/** Linux queues one more connection than the backlog. */
const isFull = ({ acceptQueue }: Figures): boolean => !!acceptQueue && acceptQueue.length > acceptQueue.limit;

/**
 * A listener's count includes repeated and stray handshake packets. The namespace counts overflows alone, but of all its
 * listeners, so the smaller figure is the closer one. That is no help for a listener from another namespace.
 */
function overflowCounter(pid: number): (listener: WatchedSocket) => number {
  const folder = folderOf(pid);
  const inodes = new Set<unknown>(Array.from(listenersIn(folder), ({ inode }) => inode));
  const most = listenOverflowsIn(folder);
  return ({ fd, now }) => Math.min(dropsOf(now), inodes.has(socketInode(folder, fd)) ? most : Infinity);
}

export const acceptQueueOverflow: Rule = ({ pid, sockets, watchedMs }) => {
  const listeners = sockets.filter(({ now }) => now.acceptQueue && (dropsOf(now) > 0 || isFull(now)));
  if (listeners.length === 0) return [];
  const [overflowsOf, ageMs] = [overflowCounter(pid), ageMsOf(pid)];
  return listeners.flatMap((listener): Verdict | [] => {
    const { fd, local, options, first, now } = listener;
    // With deferAcceptMs, the kernel counts a drop for every connection.
    const dropsByDesign = listener.dropsByFilter || !!options.deferAcceptMs || !!options.minTtl;
    const drops = dropsByDesign ? 0 : overflowsOf(listener);
    const newDrops = Math.min(drops, newDropsOf(listener));
    if (!(isFull(first) && isFull(now)) && !areNews(drops, newDrops, ageMs)) return [];
    const dropped =
      drops > 0
        ? ` has dropped ${amount(drops, 'connection attempt')}, ${lately(newDrops, watchedMs)}, and`
        : '';
    const message =
      `The listener on ${placeOf(local)}${dropped} has ${isFull(now) ? 'a full queue of ' : ''}` +
      `${amount(now.acceptQueue?.length ?? 0, 'connection')} waiting, with a backlog of ${now.acceptQueue?.limit}; ` +
      'find what keeps the program from accepting, add workers, or for bursts raise the backlog and net.core.somaxconn.';
    return { code: 'accept-queue-overflow', message, fds: [fd] };
  });
};

export const receiveDrops: Rule = ({ pid, sockets, watchedMs }) =>
  sockets.flatMap((socket): Verdict | [] => {
    const { fd, local, options, now } = socket;
    const drops = dropsOf(now);
    if (drops === 0 || (options.socketType !== 'datagram' && options.socketType !== 'raw')) return [];
    const { receiveQueued = 0, receiveBufferSize = 0 } = now.memoryInfo ?? {};
    if (socket.dropsByFilter && receiveQueued < receiveBufferSize / 2) return [];
    if (!areNews(drops, newDropsOf(socket), ageMsOf(pid))) return [];
    const message =
      `The socket ${local ? `on ${placeOf(local)}` : `with descriptor ${fd}`} has dropped ${amount(drops, 'datagram')}, ${lately(newDropsOf(socket), watchedMs)}, ` +
      `and ${receiveQueued} of its buffer's ${receiveBufferSize} bytes are in use; ` +
      'read it sooner, or for bursts raise receiveBufferSize (SO_RCVBUF) and net.core.rmem_max.';
    return { code: 'receive-drops', message, fds: [fd] };
  });
