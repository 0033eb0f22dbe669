/** A port on loopback that leads to one listener of this worker alone. */
import { openPrivatePortTo } from '../../../native/node/taking.js';
import { kernel } from '../../../native/system.js';
import type { SocketAddress } from '../../../platforms/base/socket.js';
import { OwnedFd } from '../../sockets/owned-fd.js';
import type { AcceptingReceiver } from '../../sockets/worker-link.js';
import type { WorkerListener } from './listener.js';

export const PRIVATE_HOST = '127.0.0.1';

export interface PrivatePort {
  readonly port: number;
  close(): void;
}

function openFor(receiver: AcceptingReceiver): PrivatePort {
  const owned = OwnedFd.open('ipv4', 'stream');
  try {
    const socket = owned.borrow('listen');
    kernel().bind(socket.fd, { family: 'IPv4', address: PRIVATE_HOST, port: 0 });
    kernel().listen(socket.fd, 1);
    const { port } = socket.localAddress() as Exclude<SocketAddress, string>;
    const stopTaking = receiver.takeFromDescriptor(socket.fd);
    return { port, close: () => (stopTaking(), owned.close()) };
  } catch (error) {
    owned.close();
    throw error;
  }
}

/** A Unix path may be closed to other users, so the port must not let them in. An `OwnedSocket` cannot turn them away. */
export function openPrivatePort(
  { facts, receiver }: WorkerListener,
  admits: (peer: SocketAddress) => boolean,
): PrivatePort {
  if (receiver?.type === 'server') return openPrivatePortTo(receiver.server, PRIVATE_HOST, admits);
  if (facts.kind === 'tcp' && receiver?.type === 'acceptor') return openFor(receiver);
  throw new Error("an OwnedSocket on a Unix path cannot be asked; have the program send 'ready' instead");
}
