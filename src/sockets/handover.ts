/** Turns an owned descriptor into one of Node's objects. If that is refused, the descriptor stays owned. */
import type { Socket as DatagramSocket } from 'node:dgram';
import { Server, type Socket } from 'node:net';
import {
  adoptAsDatagram,
  adoptAsServer,
  adoptAsStream,
  type Handover,
  untilUsable,
} from '../../native/node/adopt.js';
import { isBunHttpServer } from '../../native/node/bun.js';
import { borrowFromNode } from '../../native/node/descriptor.js';
import type { SocketView } from '../../native/socket-view.js';
import { errors } from '../../native/system.js';
import { invalidType } from '../../platforms/arguments.js';
import { passOnToConnections, shareRemembered } from '../options/inheritance.js';
import type { Descriptor } from './descriptor.js';
import { acceptQueueOf, bind, DEFAULT_BACKLOG, ipAddressOf, listen } from './operations.js';

const LAST_STDIO = 2;

function give<T extends { unref(): unknown }>(descriptor: Descriptor, adopt: (handover: Handover) => T): T {
  // libuv never closes a stream on standard input or output, and aborts rather than close a UDP socket there.
  const given = descriptor.view('open').fd > LAST_STDIO ? descriptor : descriptor.duplicate();
  const onTaken = (): void => {
    given.release();
    descriptor.close();
  };
  try {
    const result = adopt({ socket: given.view('open'), file: descriptor.file, onTaken });
    if (!descriptor.isRefed) result.unref();
    return result;
  } finally {
    if (given !== descriptor) given.close();
  }
}

function checkStream(socket: SocketView, method: string): void {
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

export function toStream(descriptor: Descriptor): Socket {
  checkStream(descriptor.view('open'), 'toStream');
  if (descriptor.backlog !== undefined)
    throw errors().refusal('EINVAL', 'open', 'the socket is listening; use toServer()');
  return give(descriptor, (handover) => adoptAsStream(handover, !descriptor.isUnconnected));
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
      if (!server.listening)
        settle(errors().refusal('EBADF', 'listen', 'the server was closed before it listened'));
    };
    server.on('listening', settle).on('error', settle).on('close', onClose);
  });
}

export async function toServer<S extends Server>(descriptor: Descriptor, server: S): Promise<S> {
  checkIdleServer(server);
  const socket = descriptor.view('listen');
  checkStream(socket, 'toServer');
  // It may have been listening before it was adopted.
  const backlog = descriptor.backlog ?? acceptQueueOf(descriptor)?.limit ?? DEFAULT_BACKLOG;
  // Here first, so that a refusal is ours to report and leaves the socket owned.
  listen(descriptor, backlog);
  give(descriptor, (handover) => {
    adoptAsServer(handover, server, backlog);
    return server;
  });
  if (server.listening) {
    shareRemembered(socket, borrowFromNode(server) as SocketView);
    passOnToConnections(server);
  }
  await untilListening(server);
  return server;
}

export function toDatagram(descriptor: Descriptor): Promise<DatagramSocket> {
  const socket = descriptor.view('open');
  if (socket.kind !== 'udp') throw errors().refusal('EPROTOTYPE', 'open', 'toDatagram() needs a UDP socket');
  const local = ipAddressOf(descriptor);
  if (local.port === 0) bind(descriptor, local);
  return untilUsable(give(descriptor, adoptAsDatagram));
}
