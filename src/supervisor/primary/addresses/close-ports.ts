/** Closes the ports at a stop, so that what is queued is served and later clients are refused. */
import { RunningClock } from '../../../../native/readiness/running-clock.js';
import type { OwnedFd } from '../../../sockets/owned-fd.js';
import type { WorkerProcess } from '../worker-process.js';
import type { Workers } from '../workers.js';
import type { Addresses } from './addresses.js';

/** How long a stalled worker's queue is given to be lent, and then how long workers are given to hear of the stop. */
const STEP_MS = 100;
/** Datagrams cannot be taken all at once, and a busy UDP socket is never found empty. */
const DATAGRAM_WAIT_MS = 2000;

/** Waits a little for the queues to empty. Resolves to the sockets on which something still waits. */
async function letQueuesEmpty({ queues }: Addresses, isOver: () => boolean): Promise<OwnedFd[]> {
  const clock = new RunningClock(STEP_MS, () => STEP_MS);
  const isAwaited = (socket: OwnedFd): boolean =>
    socket.isOpen && clock.ms < (socket.borrow('poll').kind === 'udp' ? DATAGRAM_WAIT_MS : STEP_MS);
  for (;;) {
    const waiting = await queues.waiting();
    if (isOver() || !waiting.some(isAwaited)) return (clock.stop(), waiting);
    await new Promise((resolve) => setTimeout(resolve, 1));
  }
}

/** Retires every worker. Resolves to how many connections were left in a queue, and so were reset. */
export async function closePorts(
  addresses: Addresses,
  workers: Workers,
  isHurried: () => boolean,
): Promise<number> {
  const isNoneServing = (): boolean => [...workers].every(({ isLeaving }) => isLeaving);
  addresses.isStopping = true;
  for (const { sockets } of addresses.all) sockets.removeFile();
  const backedUp = new Set(await letQueuesEmpty(addresses, () => isHurried() || isNoneServing()));

  const open = new Set(
    addresses.all.flatMap(({ sockets, holds }) =>
      sockets.all.map((socket, index) => ({
        sockets,
        socket,
        takers: [...holds].filter(({ loans }) => loans.has(index)).map(({ worker }) => worker),
      })),
    ),
  );
  for (const worker of workers) worker.retire('stop');
  let reset = 0;
  /** A worker takes the whole queue of each of its sockets as it leaves. */
  const refuseUnless = (isAwaited: (takers: WorkerProcess[], socket: OwnedFd) => boolean): boolean => {
    for (const each of open) {
      if (!isHurried() && isAwaited(each.takers, each.socket)) continue;
      open.delete(each);
      reset += each.sockets.refuseConnections(each.socket);
    }
    return open.size === 0;
  };
  const isTaking = ({ hasClosed }: WorkerProcess): boolean => !hasClosed;
  await workers.until(() => refuseUnless((takers) => takers.some(isTaking)), STEP_MS);
  // A worker that is slow to leave keeps a port open only for clients that came before the stop.
  await workers.until(() =>
    refuseUnless((takers, socket) => backedUp.has(socket) && takers.length > 0 && takers.every(isTaking)),
  );
  addresses.close();
  return reset;
}
