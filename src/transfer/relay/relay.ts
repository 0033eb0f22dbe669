import { Socket } from 'node:net';
import { isTakenOver, streamStateProbe } from '../../../native/node/take-over.js';
import { errors } from '../../../native/system.js';
import { invalidType, invalidValue } from '../../../platforms/base/arguments.js';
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

function endMakerFor(socket: unknown, name: string): EndMaker {
  if (socket instanceof OwnedSocket) {
    const owned = OwnedSocket.unwrap(socket as OwnedSocket);
    checkOwned(owned, name);
    return (listener) => new OwnedEnd(owned, listener);
  }
  if (!(socket instanceof Socket)) throw invalidType(name, 'a net.Socket or an OwnedSocket', socket);
  if (isTakenOver(socket)) throw alreadyRelayed(name);
  if (!streamStateProbe.passes())
    throw errors().refusal(
      'ENOTSUP',
      'relay',
      `this version of Node has no known way to take ${name} over; relay an OwnedSocket`,
    );
  const Kind = canBorrow(socket) ? BorrowedEnd : StreamEnd;
  return (listener) => new Kind(socket, listener);
}

/**
 * Takes two stream sockets over, and passes bytes and half-closes between them until both directions have ended.
 * If one fails, the other is reset. However the relay ends, both are closed, except by `detach` and after bad arguments.
 */
export function relay(
  client: Socket | OwnedSocket,
  upstream: Socket | OwnedSocket,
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
