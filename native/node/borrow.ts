/** Borrows the descriptor of one of Node's objects. */
import { EventEmitter } from 'node:events';
import net, { type AddressInfo } from 'node:net';
import type { SocketError } from '../errors/socket-error.js';
import type { Handle } from '../readiness/uv-handles.js';
import { RUNTIME, RUNTIME_TITLE } from '../runtime.js';
import { SocketRef } from '../socket-ref.js';
import { currentPlatform, errors, kernel } from '../system.js';
import { borrowFromBunHttpServer, isBunHttpServer } from './bun.js';
import { borrowDuplicate } from './deno.js';
import { checkDatagramInternals, datagramStateOf, isDatagramSocket, rawHandleOf } from './handles.js';
import { hiddenSocketBoundTo, hiddenSocketOf } from './hidden-socket.js';

/** Node's `net.BoundSocket`, which only its newest releases have. */
export interface BoundSocket {
  fd(): number;
  address(): AddressInfo | string;
}

interface Carrier {
  readonly socket?: unknown;
  readonly session?: unknown;
  readonly req?: Carrier;
  readonly writableEnded?: boolean;
}

const { Socket, Server } = net;

/** Asking the kernel for a socket's family and type on each call would cost more than the call. */
const refs = new WeakMap<Handle, SocketRef>();

function noDescriptor(): SocketError {
  return errors().refusal(
    'EBADF',
    'socket',
    "the target is closed, or has no descriptor yet; wait for its 'listening' or 'connect', or use prepare() to set options before that",
  );
}

function hidesDescriptors(): boolean {
  if (currentPlatform()?.name !== 'win32') return false;
  if (RUNTIME === 'node') return true;
  throw errors().refusal('ENOTSUP', 'socket', `${RUNTIME_TITLE} on Windows does not reveal its sockets`);
}

/** Negative if the handle has no descriptor yet or none any more, and `undefined` if it only stands in for one. */
export function descriptorOfHandle(handle: Handle): number | undefined {
  const { fd } = handle;
  return fd !== undefined && fd < 0 && hidesDescriptors() ? hiddenSocketOf(handle) : fd;
}

export function borrowFromHandle(handle: Handle | null | undefined): SocketRef {
  if (!handle) throw noDescriptor();
  if (handle.fdForIpc && !hidesDescriptors()) {
    const duplicate = borrowDuplicate(handle);
    if (!duplicate) throw noDescriptor();
    return duplicate;
  }
  const fd = descriptorOfHandle(handle);
  if (fd === undefined) {
    const reason =
      "the target has no descriptor in this process, as a cluster worker's server has none; listen through prepare() or a builder";
    throw errors().refusal('EBADF', 'socket', reason);
  }
  if (fd < 0) throw noDescriptor();
  let ref = refs.get(handle);
  if (ref?.fd !== fd) refs.set(handle, (ref = new SocketRef(fd)));
  return ref;
}

/** For a handle that has just been given this descriptor, so that the kernel need not be asked about it. */
export function rememberShape(handle: Handle, { fd, shape }: SocketRef): void {
  refs.set(handle, new SocketRef(fd, shape));
}

/** The descriptor of a `net.Socket` that has been borrowed before and is of one of these kinds, or else -1. */
export function knownDescriptor(target: unknown, kindBits: number): number {
  const handle = target instanceof Socket ? rawHandleOf(target) : undefined;
  const ref = handle && refs.get(handle);
  return ref && ref.fd === handle.fd && (ref.kindBit & kindBits) !== 0 ? ref.fd : -1;
}

function borrowFromBoundSocket(socket: BoundSocket): SocketRef {
  let fd: number;
  try {
    fd = socket.fd();
  } catch {
    throw noDescriptor();
  }
  if (fd < 0 && hidesDescriptors()) {
    const address = socket.address();
    if (typeof address === 'string')
      throw errors().refusal('ENOTSOCK', 'socket', 'a named pipe is not a socket');
    fd = hiddenSocketBoundTo(address, kernel());
  }
  if (fd < 0) throw noDescriptor();
  return new SocketRef(fd);
}

/** From an HTTP message, or an HTTP/2 stream or session. */
function borrowFromCarrier(carrier: Carrier): SocketRef {
  // A pipelined response gets its socket only when its turn comes, but its request has it.
  const inner =
    carrier.socket ?? carrier.session ?? (carrier.writableEnded === false ? carrier.req?.socket : undefined);
  const ref = inner ? borrowFromNode(inner) : undefined;
  if (!ref) throw noDescriptor();
  return ref;
}

/** Looks the descriptor up anew, since a closed socket's number is soon reused. `undefined` if it is not a target. */
export function borrowFromNode(target: unknown): SocketRef | undefined {
  if (target instanceof Socket || target instanceof Server) return borrowFromHandle(rawHandleOf(target));
  if (isDatagramSocket(target)) {
    checkDatagramInternals('socket');
    return borrowFromHandle(datagramStateOf(target)?.handle);
  }
  if (target instanceof EventEmitter && ('socket' in target || 'session' in target))
    return borrowFromCarrier(target);
  if (isBunHttpServer(target)) return borrowFromBunHttpServer(target) ?? borrowFromHandle(undefined);
  const { BoundSocket } = net as { BoundSocket?: new () => BoundSocket };
  return BoundSocket && target instanceof BoundSocket ? borrowFromBoundSocket(target) : undefined;
}
