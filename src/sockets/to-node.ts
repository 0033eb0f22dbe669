/** Turns an owned descriptor into one of Node's objects. If that is refused, the descriptor stays owned. */
import type { Socket as DatagramSocket } from 'node:dgram';
import { Server, type Socket } from 'node:net';
import { isBunHttpServer } from '../../native/node/bun.js';
import { giveAsDatagram, giveAsServer, giveAsStream, untilUsable } from '../../native/node/hand-over.js';
import { type Handover, rawHandleOf } from '../../native/node/handles.js';
import { applyPreamble, keepPreamble } from '../../native/node/preamble.js';
import { staleCachesOf } from '../../native/node/setters.js';
import { watchPendingListen } from '../../native/node/taking.js';
import type { Handle } from '../../native/readiness/uv-handles.js';
import { RUNTIME } from '../../native/runtime.js';
import type { SocketRef } from '../../native/socket-ref.js';
import { errors } from '../../native/system.js';
import { invalidType } from '../../platforms/base/arguments.js';
import { hasCode } from '../../platforms/base/socket.js';
import { catalogue, OPTION_NAMES } from '../../platforms/catalogue/index.js';
import { type Option, optionNamed } from '../options/option.js';
import { standingOf } from '../options/standing.js';
import { carryStanding, changeStanding } from '../options/standing-targets.js';
import { applyAmbient } from './open/ambient.js';
import { serveListener } from './open/supervised.js';
import { backlogOf, bind, ipAddressOf, listen } from './operations.js';
import type { OwnedFd } from './owned-fd.js';
import { workerLink } from './worker-link.js';

const LAST_STDIO = 2;

/**
 * The one way in which Node gets a socket of ours. `take` puts the descriptor onto a handle. The socket's options, its
 * file and the worker's record of a listener go with it.
 */
export function giveToNode<T>(owned: OwnedFd, take: (handover: Handover) => T): T {
  const socket = owned.borrow('open');
  // libuv never closes a stream on standard input or output, and aborts rather than close a UDP socket there.
  const given = socket.fd > LAST_STDIO ? owned : owned.duplicate();
  const ref = given.borrow('open');
  const onTaken = (handle?: Handle): void => {
    const role = owned.passRoleOn();
    if (handle) {
      carryStanding(ref, handle);
      standingOf(ref).guard(handle, ref);
      if (role.name === 'listener') role.record?.moveTo(handle);
    }
    given.release();
    owned.close();
  };
  try {
    return take({ socket: ref, file: owned.file, onTaken });
  } finally {
    if (given !== owned) given.close();
  }
}

const keepingRef = <T extends { unref(): unknown }>(owned: OwnedFd, taker: T): T =>
  owned.isRefed ? taker : (taker.unref(), taker);

function checkStream(socket: SocketRef, method: string): void {
  if (socket.type === 'stream' && socket.family !== 'other') return;
  throw errors().refusal('EPROTOTYPE', 'open', `${method}() needs a TCP or Unix stream socket`);
}

export function checkIdleServer(server: unknown): void {
  if (!(server instanceof Server) && !isBunHttpServer(server))
    throw invalidType(
      'server',
      'a net.Server, such as http.createServer(app) gives (a framework that makes its own needs withSocketOptions)',
      server,
    );
  if (server.listening) {
    throw Object.assign(new Error('The server is already listening'), { code: 'ERR_SERVER_ALREADY_LISTEN' });
  }
}

export function toStream(owned: OwnedFd): Socket {
  checkStream(owned.borrow('open'), 'toStream');
  if (owned.backlog !== undefined)
    throw errors().refusal('EINVAL', 'open', 'the socket is listening; use toServer()');
  const { role } = owned;
  const stream = keepingRef(
    owned,
    giveToNode(owned, (handover) => giveAsStream(handover, role.name !== 'unused')),
  );
  if (role.name === 'connection') {
    role.accepted?.continueAs(stream);
    if (role.preamble) (role.hasPassedGate ? applyPreamble : keepPreamble)(stream, role.preamble);
  }
  staleCachesOf(stream);
  return stream;
}

const closedBeforeListening = (): Error =>
  errors().refusal('EBADF', 'listen', 'the server was closed before it listened');

/** The hand-over for a builder's `listen`. A `close` or a drain of the server in the meantime calls it off. */
export function laterToServer<S extends Server>(server: S): (owned: OwnedFd) => Promise<S> {
  const isCalledOff = watchPendingListen(server);
  return (owned) => {
    if (isCalledOff() && !server.listening) throw closedBeforeListening();
    return toServer(owned, server);
  };
}

function untilListening(server: Server): Promise<void> {
  return new Promise((resolve, reject) => {
    const settle = (error?: Error): void => {
      server.off('listening', settle).off('error', settle).off('close', onClose);
      if (error) reject(error);
      else resolve();
    };
    // A 'close' may also be the late one of the server's previous life.
    const onClose = (): void => {
      if (!server.listening) settle(closedBeforeListening());
    };
    server.on('listening', settle).on('error', settle).on('close', onClose);
  });
}

/** A refusal is thrown at once, and leaves the socket owned. */
export function toServer<S extends Server>(owned: OwnedFd, server: S): Promise<S> {
  checkIdleServer(server);
  const socket = owned.borrow('listen');
  checkStream(socket, 'toServer');
  const backlog = backlogOf(owned);
  applyAmbient(owned, 'listen');
  // Node would listen too, but a refusal here is ours to report.
  listen(owned, backlog);
  // Only this side knows how the socket was bound, which decides whether the worker's successor must have one too.
  if (workerLink() && !owned.receiver) serveListener(owned);
  giveToNode(owned, (handover) => giveAsServer(handover, server, backlog));
  if (server.listening) {
    if (RUNTIME === 'bun') carryStanding(socket, rawHandleOf(server) ?? server);
    changeStanding(server, () => undefined);
  }
  return untilListening(keepingRef(owned, server)).then(() => server);
}

function isOn(option: Option, socket: SocketRef): boolean {
  try {
    return option.get(socket) === true;
  } catch (error) {
    if (hasCode(error, 'ENOTSUP')) return false;
    throw error;
  }
}

export function toDatagram(owned: OwnedFd): Promise<DatagramSocket> {
  const socket = owned.borrow('open');
  if (socket.kind !== 'udp') throw errors().refusal('EPROTOTYPE', 'open', 'toDatagram() needs a UDP socket');
  for (const option of OPTION_NAMES.filter((name) => catalogue[name].harmsNode).map(optionNamed))
    option.checkSuitsNode(isOn(option, socket));
  const local = ipAddressOf(owned);
  if (local.port === 0) bind(owned, local);
  return untilUsable(keepingRef(owned, giveToNode(owned, giveAsDatagram)));
}
