/** Bind, listen, connect and accept on an owned descriptor, with errors that name the address and the cure. */
import type { AddressInfo } from 'node:net';
import { resolve } from 'node:path';
import { withContext } from '../../native/errors/context.js';
import { checkFitsRole } from '../../native/refusing.js';
import type { SocketError } from '../../native/errors/socket-error.js';
import type { SocketRef } from '../../native/socket-ref.js';
import { errors, kernel } from '../../native/system.js';
import { checkInteger, INT32_MAX } from '../../platforms/base/arguments.js';
import type { AnyAddress } from '../../platforms/base/socket.js';
import type { AcceptQueue } from '../../platforms/bindings/accept-queue.js';
import { optionNamed } from '../options/option.js';
import { standingOf } from '../options/standing.js';
import { queueAt } from './accept-queue.js';
import { isAbstract } from './address.js';
import type { Cancellation } from './cancellation.js';
import type { OwnedFd } from './owned-fd.js';

export const DEFAULT_BACKLOG = 511;
const MAX_SPURIOUS_WAKE_UPS = 100;

const IP_BIND_CURES = {
  EADDRINUSE:
    'to share a port, every socket on it must set reusePort before bind, and belong to the same user',
  EADDRNOTAVAIL: 'no interface of this machine has that address',
  EACCES: 'a port below 1024 needs root or CAP_NET_BIND_SERVICE',
};
const UNIX_BIND_CURES = {
  EADDRINUSE: 'another socket has that name, or its file was left behind and must be removed',
  ENOENT: 'its folder does not exist',
};

function bindError(error: unknown, address: AnyAddress): unknown {
  if (address instanceof Uint8Array) return withContext(error, { address });
  return withContext(error, {
    address,
    cures: typeof address === 'string' ? UNIX_BIND_CURES : IP_BIND_CURES,
  });
}

export const checkBacklog = (backlog: unknown): number => checkInteger(backlog, 'backlog', 0, INT32_MAX);

/** `asked` is the user's address, if its port has been picked since. */
export function bind(owned: OwnedFd, address: AnyAddress, asked = address): void {
  try {
    kernel().bind(owned.borrow('bind').fd, address);
  } catch (error) {
    throw bindError(error, address);
  }
  owned.noteBound({
    // It is absolute, since the working folder may have changed by the time that it is removed.
    file: typeof address === 'string' && !isAbstract(address) ? resolve(address) : undefined,
    isOnAnyPort: (asked as Partial<AddressInfo>).port === 0,
  });
}

export function listen(owned: OwnedFd, backlog: number): void {
  const socket = owned.borrow('listen');
  try {
    kernel().listen(socket.fd, backlog);
  } catch (error) {
    // Two sockets with reuseAddress may both bind, and the conflict then surfaces here.
    throw bindError(error, socket.localAddress());
  }
  owned.becomeListener({ backlog });
  standingOf(socket).setAfterListen(socket);
}

/** The local address of a TCP or UDP socket. */
export const ipAddressOf = (owned: OwnedFd): AddressInfo =>
  owned.borrow('getsockname').localAddress() as AddressInfo;

/** `undefined` if the socket does not listen, or the system does not tell. */
export const acceptQueueOf = (owned: OwnedFd): AcceptQueue | undefined =>
  owned.isOpen ? queueAt(owned.borrow('getsockopt')) : undefined;

/** An adopted socket may have been listening before. A limit of 0 is what a kernel that does not tell gives. */
export const backlogOf = (owned: OwnedFd): number =>
  owned.backlog ?? (acceptQueueOf(owned)?.limit || DEFAULT_BACKLOG);

/** A system that does not tell is taken at the caller's word, unless the socket's type rules it out. */
export function isListening(owned: OwnedFd): boolean {
  const socket = owned.borrow('getsockopt');
  if (owned.backlog !== undefined) return true;
  try {
    return optionNamed('acceptsConnections').get(socket) as boolean;
  } catch {
    return socket.type !== 'datagram' && socket.remoteAddress() === undefined;
  }
}

/** Writable alone proves nothing: a failed connect is writable too, and a wake-up may be spurious. */
function connectOutcome(socket: SocketRef): true | undefined {
  if (socket.remoteAddress() !== undefined) return true;
  const errno = socket.takePendingErrno();
  if (errno !== 0) throw errors().fromErrno(errno, 'connect');
  return undefined;
}

/** Stops a handshake that was given up, so that the peer does not get a connection after all. */
function abandonConnect(owned: OwnedFd): void {
  try {
    kernel().shutdown(owned.borrow('connect').fd, 'both');
  } catch {
    // It has failed or been closed in the meantime, which serves as well.
  }
}

async function awaitConnected(owned: OwnedFd, cancellation: Cancellation): Promise<void> {
  let wakeUps = 0;
  const outcomeNow = (): true | undefined => connectOutcome(owned.borrow('connect'));
  const attempt = (): true | undefined => {
    const outcome = outcomeNow();
    // A failed socket whose error was read elsewhere would stay ready for ever.
    if (!outcome && ++wakeUps > MAX_SPURIOUS_WAKE_UPS) {
      throw errors().refusal('ENOTCONN', 'connect', 'the attempt failed, and another call took its error');
    }
    return outcome;
  };
  const stopListening = cancellation.onCancel(() => abandonConnect(owned));
  try {
    const waits = owned.waits('connect');
    // Bun and Deno pass on no event, and a handshake is short enough to check on by a timer.
    if (kernel().watch) await waits.when('writable', 'connect', attempt, cancellation);
    else if (!outcomeNow()) await waits.poll('connect', outcomeNow, cancellation);
  } finally {
    stopListening();
  }
}

/** `undefined` if a Unix listener has no room, so that nothing has started. */
function startConnect(owned: OwnedFd, address: AnyAddress): 'connected' | 'pending' | undefined {
  const socket = owned.borrow('connect');
  checkFitsRole(socket, 'client');
  socket.keepNonBlocking();
  const progress = kernel().connect(socket.fd, address);
  if (progress === 'busy') return undefined;
  owned.becomeConnection();
  // On loopback the handshake is usually over by now.
  return progress === 'pending' && !connectOutcome(socket) ? 'pending' : 'connected';
}

function connectError(error: unknown, address: AnyAddress): unknown {
  const described = withContext(error, { address });
  if (typeof address === 'string' || address instanceof Uint8Array) return described;
  const { code } = described as SocketError;
  return Object.assign(described as Error, {
    attempts: [{ address: address.address, port: address.port, code }],
  });
}

async function finishConnect(
  owned: OwnedFd,
  address: AnyAddress,
  started: 'pending' | undefined,
  cancellation: Cancellation,
): Promise<void> {
  try {
    const start = (): 'connected' | 'pending' | undefined => startConnect(owned, address);
    const progress = started ?? (await owned.waits('connect').poll('connect', start, cancellation));
    if (progress === 'pending') await awaitConnected(owned, cancellation);
  } catch (error) {
    throw connectError(error, address);
  }
}

/** Returns a promise only if there is something to wait for. */
export function connectNowOrLater(
  owned: OwnedFd,
  address: AnyAddress,
  cancellation: Cancellation,
): Promise<void> | undefined {
  try {
    cancellation.throwIfCancelled();
    const progress = startConnect(owned, address);
    return progress === 'connected' ? undefined : finishConnect(owned, address, progress, cancellation);
  } catch (error) {
    throw connectError(error, address);
  }
}

export async function connect(
  owned: OwnedFd,
  address: AnyAddress,
  cancellation: Cancellation,
): Promise<void> {
  await connectNowOrLater(owned, address, cancellation);
}
