import { deferringErrors, LONGEST_DATAGRAM, MOST_PER_BATCH } from '../../../native/common/batches.js';
import type { BatchReader, ReceivedDatagram } from '../../../native/kernel.js';
import type { SocketRef } from '../../../native/socket-ref.js';
import { kernel } from '../../../native/system.js';
import { invalidType } from '../../../platforms/base/arguments.js';
import type { AnyAddress } from '../../../platforms/base/socket.js';
import { supports } from '../../capabilities/supports.js';
import { cancellable, type Cancellation, type WaitOptions } from '../../sockets/cancellation.js';
import { OwnedSocket } from '../../sockets/owned-socket.js';
import { countCalls } from '../../sockets/waits.js';
import { datagramOwner } from './datagram-socket.js';
import { DATAGRAMS_PER_CALL } from './send.js';

type Batch = ReceivedDatagram<AnyAddress>[];

/** For a system that has no `recvmsg`. */
function openPlainReader(socket: SocketRef): BatchReader {
  const buffer = Buffer.allocUnsafe(LONGEST_DATAGRAM);
  return deferringErrors((batch) => {
    while (batch.length < MOST_PER_BATCH) {
      const received = kernel().receiveDatagram(socket, buffer);
      if (!received) return;
      batch.push({ data: Buffer.from(buffer.subarray(0, received.length)), from: received.from ?? '' });
    }
  });
}

/**
 * Yields the datagrams that have arrived, as many at a time as are waiting. Their bytes are valid until the loop's
 * next batch. Leaving the loop, or an error, leaves the socket open. `timeoutMs` limits the wait for each batch.
 * In a supervised worker the loop ends when the worker leaves.
 */
export async function* receiveBatches<Addr extends AnyAddress>(
  socket: OwnedSocket<Addr>,
  options?: WaitOptions,
): AsyncGenerator<ReceivedDatagram<Addr>[], void, undefined> {
  if (!(socket instanceof OwnedSocket))
    throw invalidType('socket', 'an OwnedSocket, such as udp().create() gives', socket);
  const owned = datagramOwner(socket, 'recv');
  const { openBatchReader, openMessageReader } = kernel();
  const openReader =
    (supports('batches') ? openBatchReader : undefined) ?? openMessageReader ?? openPlainReader;
  const readers = new WeakMap<SocketRef, BatchReader>();
  const attempt = (source: SocketRef): Batch | undefined => {
    let read = readers.get(source);
    if (!read) readers.set(source, (read = openReader(source)));
    const batch = read();
    if (batch) countCalls(batch.length / DATAGRAMS_PER_CALL);
    return batch;
  };
  const wait = (cancellation: Cancellation): Promise<Batch | null> =>
    owned.take<Batch | null>('recv', attempt, cancellation, { whenStopped: () => null });
  for (let batch; (batch = await cancellable(options, 'recv', wait));)
    yield batch as ReceivedDatagram<Addr>[];
}
