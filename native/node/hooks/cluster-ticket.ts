/**
 * Keeps a socket that a cluster worker has bound for itself a part of the cluster. The worker asks the primary, which
 * may not have this package, for an idle socket on loopback as a ticket. Cluster gives all who ask for one ticket the
 * first one's data, and closes a worker's tickets, and waits for that, before it disconnects the worker.
 */
import type { Handle } from '../../readiness/uv-handles.js';
import { platform } from '../../system.js';
import { loadCluster } from '../cluster/channel.js';
import { wrapMethod } from '../patches.js';

export interface Ticket<Data> {
  /** What the first worker to ask has offered. */
  readonly data: Data;
  /** From now on the ticket and `owner`, whose handle this is, close together. */
  tieTo(owner: { close(onClosed: () => void): unknown }, handle: Handle): void;
  close(): void;
}

interface Asker {
  _getServer(target: object, query: object, done: (errno: number, handle: Handle) => void): void;
}

/** As with `listen(0)`, each worker's first ticket of a name is the same one, and so is each one's second. */
export function takeTicket<Data>(
  name: string,
  offer: Data,
  onAnswer: (errno: number, ticket: Ticket<Data>) => void,
): void {
  let data = offer;
  const target = {
    _getServerData: () => offer,
    _setServerData: (first: Data) => (data = first ?? offer),
    once: () => undefined,
  };
  // Windows cannot pass a UDP socket. Cluster makes `fd` a part of its key, and ignores one that is no number.
  const addressType = platform().name === 'win32' ? 4 : 'udp4';
  const query = { address: '127.0.0.1', port: 0, addressType, fd: `sockwright ${name}` };
  (loadCluster() as unknown as Asker)._getServer(target, query, (errno, held) => {
    if (errno === 0)
      Object.assign(held, { onconnection: (_: number, stray?: Handle) => stray?.close() }).unref();
    onAnswer(errno, {
      data,
      close: () => held.close(),
      tieTo(owner, handle): void {
        const untie = wrapMethod(held, 'close', (_, __, [onClosed]) => owner.close(onClosed as () => void));
        wrapMethod(handle, 'close', (_, close, args) => {
          untie();
          held.close();
          return close.apply(handle, args);
        });
      },
    });
  });
}
