/** What the hooks into Node's sockets share. */
import type { EventEmitter } from 'node:events';
import { Socket } from 'node:net';
import { getSystemErrorName } from 'node:util';
import { SocketError } from '../../errors/socket-error.js';
import {
  type Handle,
  type HandleConstructor,
  pipeHandleConstructor,
  tcpHandleConstructor,
} from '../../readiness/uv-handles.js';
import { RUNTIME, RUNTIME_TITLE } from '../../runtime.js';
import { currentPlatform, errors, unsupported } from '../../system.js';
import { wrapMethod } from '../patches.js';
import { defineProbe } from '../probe.js';

/** The methods of Node's TCP handles that a prepared socket relies on. A Unix handle has its own `connect`. */
export interface TcpMethods {
  open(fd: number): number;
  bind(address: string, port: number | undefined, flags: unknown): number;
  bind6(address: string, port: number | undefined, flags: unknown): number;
  connect(request: unknown, address: string, port: number | undefined): number;
  connect6(request: unknown, address: string, port: number): number;
}

export function unexpectedRuntime(syscall: string): SocketError {
  const reason = `the sockets of ${RUNTIME === 'node' ? 'this release of ' : ''}${RUNTIME_TITLE} offer no way in before they bind or connect; use a builder instead`;
  return errors().refusal('ENOTSUP', syscall, reason);
}

export const tcpMethods = (): TcpMethods => tcpHandleConstructor()?.prototype as TcpMethods;

export const isTcpHandle = (value: unknown): boolean =>
  value instanceof (tcpHandleConstructor() as HandleConstructor);

export const handleAccessor = Object.getOwnPropertyDescriptor(Socket.prototype, '_handle');

/** The first call makes the throwaway sockets that yield the handle classes, so it comes before any hook is in place. */
function hasNetInternals(): boolean {
  const [tcp, pipe] = [tcpMethods(), pipeHandleConstructor()?.prototype] as (
    Partial<TcpMethods> | undefined
  )[];
  return Boolean(
    handleAccessor?.set && tcp?.open && tcp.bind && tcp.bind6 && tcp.connect && tcp.connect6 && pipe?.bind,
  );
}

export const netHandlesProbe = defineProbe(
  'netHandles',
  "prepare(), scopes and default options throw ENOTSUP for streams and servers, and a supervised worker's servers are left to node:cluster. Builders and setOption() go on working.",
  hasNetInternals,
);

/** `SOCKWRIGHT_DISABLE` can take the feature away. */
export function checkCanPrepare(syscall: string): void {
  if (RUNTIME !== 'node') throw unexpectedRuntime(syscall);
  if (currentPlatform()?.features.includes('prepare') === false)
    throw unsupported(syscall, "preparing Node's sockets");
}

export function checkNetInternals(syscall: string): void {
  checkCanPrepare(syscall);
  if (!netHandlesProbe.passes() || !hasNetInternals()) throw unexpectedRuntime(syscall);
}

let noDescriptorStatus: number | undefined;

/** On Windows `fd` tells nothing, but a handle without a socket answers `EBADF`. */
export function hasDescriptor(handle: Handle): boolean {
  if (handle.fd !== undefined && handle.fd >= 0) return true;
  const status = (handle as { getsockname?(out: object): number }).getsockname?.({});
  if (status === undefined || status === noDescriptorStatus) return false;
  if (status === 0 || getSystemErrorName(status) !== 'EBADF') return true;
  noDescriptorStatus = status;
  return false;
}

/** A user's function may throw anything, and `destroy(undefined)` would report nothing. */
export function asError(thrown: unknown): Error {
  return thrown instanceof Error ? thrown : new Error('Preparing the socket failed', { cause: thrown });
}

/** The number that a handle's method returns to make Node fail. */
export function statusFor(error: unknown, otherwise = 'EINVAL'): number {
  return error instanceof SocketError && error.errno < 0
    ? error.errno
    : errors().refusal(otherwise, 'setsockopt', 'refused').errno;
}

/** Whether the first argument of `connect` or `listen` is a path: as in Node, any string that is no port. */
export const isPathArgument = (first: unknown): boolean => typeof first === 'string' && !(Number(first) >= 0);

/** Puts `error` in the place of the socket's next `'error'`. The returned function calls that off, and gives the error if it is unused. */
export function swapNextError(socket: EventEmitter, error: Error): () => Error | undefined {
  let unused: Error | undefined = error;
  const take = (): Error | undefined => {
    const result = unused;
    unused = undefined;
    undo();
    return result;
  };
  const undo = wrapMethod(socket, 'emit', (_, emit, [event, ...rest]) =>
    emit.apply(socket, event === 'error' ? [event, take()] : [event, ...rest]),
  );
  return take;
}
