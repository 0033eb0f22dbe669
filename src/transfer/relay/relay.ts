import { Socket } from 'node:net';
import type { Duplex } from 'node:stream';
import { isTakenOver, streamStateProbe } from '../../../native/node/take-over.js';
import { errors } from '../../../native/system.js';
import { invalidType, invalidValue } from '../../../platforms/base/arguments.js';
import type { AnyAddress } from '../../../platforms/base/socket.js';
import type { OwnedFd } from '../../sockets/owned-fd.js';
import { OwnedSocket } from '../../sockets/owned-socket.js';
import { BorrowedEnd, canBorrow } from './borrowed-end.js';
import { checkRelayOptions, type RelayOptions } from './options.js';
import { OwnedEnd } from './owned-end.js';
import { type RunningRelay, withReport } from './running.js';
import { type EndMaker, Session } from './session.js';
import { StreamEnd } from './stream-end.js';

const alreadyRelayed = (name: string): TypeError => invalidValue(`${name} already belongs to a relay`);

function checkOwned(owned: OwnedFd, name: string): void {
  if (owned.tenant) throw alreadyRelayed(name);
  // A closed one is no bad argument: its peer may have been quick. It ends the relay, which closes the other.
  if (owned.isOpen && owned.borrow('relay').type !== 'stream')
    throw errors().refusal('EPROTOTYPE', 'relay', `${name} must be a stream socket`);
  if (owned.backlog !== undefined)
    throw errors().refusal('EINVAL', 'relay', `${name} is listening; relay what its accept() gives`);
}

/** This also knows a stream of the readable-stream package, from version 4 on. */
function isDuplex(value: unknown): value is Duplex {
  const { readableEnded, writableNeedDrain } = (value ?? {}) as Partial<Duplex>;
  return typeof readableEnded === 'boolean' && typeof writableNeedDrain === 'boolean';
}

function endMakerFor(socket: unknown, name: string): EndMaker {
  if (socket instanceof OwnedSocket) {
    const owned = OwnedSocket.unwrap(socket as OwnedSocket);
    checkOwned(owned, name);
    return (listener) => new OwnedEnd(owned, listener);
  }
  if (!isDuplex(socket)) throw invalidType(name, 'a net.Socket, another Duplex or an OwnedSocket', socket);
  if (socket.readableObjectMode || socket.writableObjectMode)
    throw invalidValue(`${name} must be a stream of bytes, and not in object mode`);
  if (isTakenOver(socket)) throw alreadyRelayed(name);
  if (!streamStateProbe.passes())
    throw errors().refusal(
      'ENOTSUP',
      'relay',
      `this version of Node has no known way to take ${name} over; relay an OwnedSocket`,
    );
  if (socket instanceof Socket && canBorrow(socket)) return (listener) => new BorrowedEnd(socket, listener);
  return (listener) => new StreamEnd(socket, listener);
}

/**
 * Takes two stream sockets or other duplex streams over, and passes bytes and half-closes between them until both directions have ended.
 * If one fails, the other is reset. However the relay ends, both are closed, except by `detach` and after bad arguments.
 */
export function relay(
  client: Duplex | OwnedSocket<AnyAddress>,
  upstream: Duplex | OwnedSocket<AnyAddress>,
  options?: RelayOptions,
): RunningRelay {
  try {
    const checked = checkRelayOptions(options);
    const session = new Session(endMakerFor(client, 'client'), endMakerFor(upstream, 'upstream'));
    if (client === upstream) throw invalidValue('client and upstream must be two different sockets');
    session.start(checked);
    return session.running;
  } catch (error) {
    return withReport(Promise.reject(error), () => Promise.resolve(false));
  }
}
