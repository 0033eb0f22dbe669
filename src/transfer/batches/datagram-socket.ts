/** The sockets that carry batches. */
import type { Socket as DatagramSocket } from 'node:dgram';
import type { ReadinessListener, Watch } from '../../../native/kernel.js';
import { datagramStateOf, isDatagramSocket } from '../../../native/node/handles.js';
import { noteSend } from '../../../native/node/taking.js';
import { errors, kernel } from '../../../native/system.js';
import { invalidType } from '../../../platforms/base/arguments.js';
import type { AnyAddress } from '../../../platforms/base/socket.js';
import { borrow } from '../../options/target.js';
import { OwnedFd } from '../../sockets/owned-fd.js';
import { OwnedSocket } from '../../sockets/owned-socket.js';
import { Waits, watchOwned } from '../../sockets/waits.js';

export type Carrier = Pick<OwnedFd, 'borrow' | 'send'>;

export function datagramOwner(socket: OwnedSocket<AnyAddress>, syscall: string): OwnedFd {
  const owned = OwnedSocket.unwrap(socket);
  const { type } = owned.borrow(syscall);
  if (type === 'datagram' || type === 'raw') return owned;
  throw errors().refusal('EPROTOTYPE', syscall, 'batches need a datagram socket');
}

/** Node's descriptor is not ours to watch, so a duplicate of it is, for as long as something is wanted. */
function watchDuplicate(socket: DatagramSocket, listener: ReadinessListener): Watch {
  let open: { readonly copy: OwnedFd; readonly watch: Watch } | undefined;
  function close(): void {
    open?.watch.close();
    open?.copy.close();
    open = undefined;
  }
  function start(): Watch {
    const { fd, shape } = borrow(socket);
    const copy = new OwnedFd(kernel().duplicate(fd), shape);
    try {
      open = { copy, watch: watchOwned(copy.borrow('poll').fd, listener) };
    } catch (error) {
      copy.close();
      throw error;
    }
    return open.watch;
  }
  return {
    close,
    // Node's socket decides, and is asked each time.
    setRef: () => undefined,
    want(readable, writable): void {
      if (!readable && !writable) return close();
      const watch = open?.watch ?? start();
      watch.setRef(datagramStateOf(socket)?.handle?.hasRef() ?? true);
      watch.want(readable, writable);
    },
  };
}

const nodeCarriers = new WeakMap<DatagramSocket, Carrier>();

function nodeCarrier(socket: DatagramSocket): Carrier {
  let carrier = nodeCarriers.get(socket);
  if (!carrier) {
    const waits = new Waits((listener) => watchDuplicate(socket, listener), true);
    socket.prependOnceListener('close', () => waits.end('the socket was closed during the wait'));
    carrier = {
      borrow: () => borrow(socket),
      send: (syscall, attempt, cancellation) =>
        waits.when('writable', syscall, () => attempt(borrow(socket).readyToSend(), waits), cancellation),
    } satisfies Carrier;
    nodeCarriers.set(socket, carrier);
  }
  return carrier;
}

export function sendingCarrier(socket: unknown): Carrier {
  if (socket instanceof OwnedSocket) return datagramOwner(socket as OwnedSocket, 'send');
  if (isDatagramSocket(socket)) {
    noteSend(socket);
    return nodeCarrier(socket);
  }
  throw invalidType('socket', 'an OwnedSocket or a dgram.Socket', socket);
}
