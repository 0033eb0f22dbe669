import type { Socket as DatagramSocket } from 'node:dgram';
import type { ClientRequest, IncomingMessage, ServerResponse } from 'node:http';
import type { Http2ServerRequest, Http2ServerResponse, Http2Session, Http2Stream } from 'node:http2';
import type { Server, Socket } from 'node:net';
import { borrowFromNode, type BoundSocket } from '../../native/node/descriptor.js';
import { lastingDescriptor } from '../../native/node/short-lived.js';
import { ownedView } from '../../native/ownership.js';
import { SocketView } from '../../native/socket-view.js';
import { checkInteger, INT32_MAX, invalidType } from '../../platforms/arguments.js';
import { type Lender, LENT_VIEW } from './lender.js';

/** Anything that has a socket's descriptor. It is only borrowed. */
export type Target =
  | Socket
  | Server
  | DatagramSocket
  | BoundSocket
  | IncomingMessage
  | ServerResponse
  | ClientRequest
  | Http2ServerRequest
  | Http2ServerResponse
  | Http2Session
  | Http2Stream
  | Lender
  | number;

export function checkDescriptor(fd: unknown): number {
  return checkInteger(fd, 'descriptor', 0, INT32_MAX);
}

/** Nothing is remembered about a bare number that is not ours, since it may be another socket by the next call. */
function borrowNumber(fd: number): SocketView {
  return ownedView(fd) ?? new SocketView(checkDescriptor(fd));
}

/** The view must not be kept past the current tick. */
export function borrow(target: unknown): SocketView {
  if (typeof target === 'number') return borrowNumber(target);
  const lent = (target as { [LENT_VIEW]?: unknown } | null | undefined)?.[LENT_VIEW];
  // Another copy's view is its own affair.
  if (lent) return lent instanceof SocketView ? lent : borrowNumber((target as Lender).fd);
  const view = borrowFromNode(target);
  if (view) return view;
  throw invalidType(
    'target',
    'a socket, a server, an HTTP message or session, an OwnedSocket or a descriptor',
    target,
  );
}

/** The descriptor of a socket, borrowed: do not close it. On Windows it is a SOCKET. */
export function descriptorOf(target: Target): number {
  return lastingDescriptor(borrow(target));
}
