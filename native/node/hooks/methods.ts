/** What the hooks into Node's sockets share. */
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
import { errors } from '../../system.js';
import type { Method } from '../patches.js';

/** The methods of Node's TCP handles that a prepared socket relies on. A Unix handle has its own `connect`. */
export interface TcpMethods {
  open(fd: number): number;
  bind(address: string, port: number | undefined, flags: unknown): number;
  bind6(address: string, port: number | undefined, flags: unknown): number;
  connect(request: unknown, address: string, port: number | undefined): number;
  connect6(request: unknown, address: string, port: number): number;
}

/** Calls the method that a handle's own property hides. */
export function callNative(handle: Handle, name: string, args: unknown[]): number {
  return ((Object.getPrototypeOf(handle) as Record<string, Method>)[name] as Method).apply(
    handle,
    args,
  ) as number;
}

export function unexpectedRuntime(syscall: string): SocketError {
  const reason = `the sockets of ${RUNTIME_TITLE} offer no way in before they bind or connect; use a builder instead`;
  return errors().refusal('ENOTSUP', syscall, reason);
}

export const tcpMethods = (): TcpMethods => tcpHandleConstructor()?.prototype as TcpMethods;

export const isTcpHandle = (value: unknown): boolean =>
  value instanceof (tcpHandleConstructor() as HandleConstructor);

export const handleAccessor = Object.getOwnPropertyDescriptor(Socket.prototype, '_handle');

/**
 * Throws `ENOTSUP` unless TCP handles are built as in Node. The first call makes the throwaway sockets that yield the
 * handle classes, so it comes before any hook is in place.
 */
export function checkNetInternals(syscall: string): void {
  if (RUNTIME !== 'node') throw unexpectedRuntime(syscall);
  pipeHandleConstructor();
  const tcp = tcpMethods() as Partial<TcpMethods> | undefined;
  const isAsExpected =
    handleAccessor?.set && tcp?.open && tcp.bind && tcp.bind6 && tcp.connect && tcp.connect6;
  if (!isAsExpected) throw unexpectedRuntime(syscall);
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
export function statusFor(error: unknown): number {
  return error instanceof SocketError && error.errno < 0
    ? error.errno
    : errors().refusal('EINVAL', 'setsockopt', 'refused').errno;
}

/** Whether the first argument of `connect` or `listen` is a path: as in Node, any string that is no port. */
export const isPathArgument = (first: unknown): boolean => typeof first === 'string' && !(Number(first) >= 0);
