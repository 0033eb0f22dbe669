/** What the methods of `OwnedSocket` do, with the checks of their arguments. */
import type { Socket as DatagramSocket } from 'node:dgram';
import { Server } from 'node:net';
import { withContext } from '../../native/errors.js';
import type { Received, ShutdownDirection } from '../../native/kernel.js';
import { ownedView } from '../../native/ownership.js';
import { errors, kernel } from '../../native/system.js';
import {
  checkBytes,
  checkChoice,
  checkInteger,
  checkKeys,
  INT32_MAX,
  invalidValue,
} from '../../platforms/arguments.js';
import {
  FAMILY_CONSTANTS,
  SOCKET_TYPES,
  type SocketAddress,
  type SocketFamily,
} from '../../platforms/socket.js';
import { checkDescriptor } from '../options/target.js';
import { type Address, checkOneAddress } from './address.js';
import { cancellable, type Cancellation, type WaitOptions } from './cancellation.js';
import { Descriptor } from './descriptor.js';
import { toDatagram, toServer } from './handover.js';
import { accept, bind, checkBacklog, DEFAULT_BACKLOG, listen } from './operations.js';
import { literalAddress } from './resolve.js';
import { parseRoute, type SendOptions, sendOrWait } from './send.js';

export { connectTo } from './connect-to.js';
export { toStream as giveToStream } from './handover.js';

const FAMILIES = Object.keys(FAMILY_CONSTANTS) as SocketFamily[];

/** JavaScript can call a private constructor. */
export function checkIsDescriptor(descriptor: unknown): Descriptor {
  if (descriptor instanceof Descriptor) return descriptor;
  throw invalidValue('Use OwnedSocket.create() or OwnedSocket.adopt()');
}

export function openDescriptor(options: unknown): Descriptor {
  const { family, type, protocol = 0 } = checkKeys(options, 'options', ['family', 'type', 'protocol']);
  return Descriptor.open(
    checkChoice(family, 'family', FAMILIES),
    checkChoice(type, 'type', SOCKET_TYPES),
    checkInteger(protocol, 'protocol', 0, INT32_MAX),
  );
}

export function adoptDescriptor(fd: number): Descriptor {
  if (ownedView(checkDescriptor(fd)))
    throw invalidValue(
      `Descriptor ${fd} already belongs to an OwnedSocket; use its duplicate() or release()`,
    );
  const shape = kernel().shapeOf(fd);
  kernel().adopt(fd);
  return new Descriptor(fd, shape);
}

export function bindTo(descriptor: Descriptor, address: Address, extra: readonly unknown[]): void {
  checkOneAddress(extra);
  bind(descriptor, literalAddress(address, descriptor.view('bind').shape, 'local'));
}

export function listenOn(descriptor: Descriptor, backlog: number = DEFAULT_BACKLOG): void {
  listen(descriptor, checkBacklog(backlog));
}

export function peerOf(descriptor: Descriptor): SocketAddress {
  const address = descriptor.view('getpeername').remoteAddress();
  if (address === undefined) throw errors().refusal('ENOTCONN', 'getpeername', 'the socket is not connected');
  return address;
}

export function shutDown(descriptor: Descriptor, direction: ShutdownDirection): void {
  checkChoice(direction, 'direction', ['read', 'write', 'both']);
  kernel().shutdown(descriptor.view('shutdown').fd, direction);
}

export function acceptFrom<T>(
  listener: Descriptor,
  options: WaitOptions | undefined,
  wrap: (accepted: Descriptor) => T,
): Promise<T> {
  const attempt = (): T | undefined => {
    const accepted = accept(listener);
    return accepted && wrap(accepted);
  };
  return cancellable(options, 'accept', (cancellation) =>
    listener.waits('accept').when('readable', 'accept', attempt, cancellation),
  );
}

export function sendOn(
  descriptor: Descriptor,
  bytes: Uint8Array,
  options: SendOptions | undefined,
): Promise<number> {
  const work = async (cancellation: Cancellation): Promise<number> => {
    const data = checkBytes(bytes, 'bytes');
    const route = options && parseRoute(options, descriptor.view('send').shape);
    const waits = descriptor.waits('send');
    const attempt = (): number | undefined => sendOrWait(descriptor.view('send'), waits, data, route);
    try {
      return await waits.when('writable', 'send', attempt, cancellation);
    } catch (error) {
      throw route ? withContext(error, { address: route.to }) : error;
    }
  };
  return cancellable(options, 'send', work, ['to', 'from']);
}

export function receiveFrom(
  descriptor: Descriptor,
  buffer: Uint8Array,
  options: WaitOptions | undefined,
): Promise<Received> {
  return cancellable(options, 'recv', (cancellation) => {
    const room = checkBytes(buffer, 'buffer');
    const attempt = (): Received | undefined => {
      const { fd, type } = descriptor.view('recv');
      if (type !== 'stream') return kernel().receiveMessage(fd, room);
      if (room.length === 0)
        throw invalidValue('buffer is empty, so a read would look like the end of the stream');
      const length = kernel().receive(fd, room);
      return length === undefined ? undefined : { length };
    };
    return descriptor.waits('recv').when('readable', 'recv', attempt, cancellation);
  });
}

export function giveToServer(descriptor: Descriptor, server: Server = new Server()): Promise<Server> {
  return toServer(descriptor, server);
}

export function giveToDatagram(descriptor: Descriptor): Promise<DatagramSocket> {
  return new Promise((resolve) => resolve(toDatagram(descriptor)));
}
