/** Steps in between a `net.Socket`'s choice of address and its `bind` or `connect`, on every attempt. */
import { type AddressInfo, isIP, type Socket } from 'node:net';
import type { SocketFamily } from '../../../platforms/base/socket.js';
import { setRealImmediate } from '../../readiness/timers.js';
import type { Handle } from '../../readiness/uv-handles.js';
import { type HandleOwner, rawHandleOf } from '../handles.js';
import {
  asError,
  handleAccessor,
  hasDescriptor,
  isPathArgument,
  isTcpHandle,
  statusFor,
  unexpectedRuntime,
} from './methods.js';
import { lastingPatch, wrapMethod } from '../patches.js';

/** What `open` or `configure` throws ends the whole connect, as the socket's `'error'`. */
export interface ConnectHooks {
  readonly isActive: boolean;
  /** Gives the handle a socket, bound to `local`. Returns 0, or the errno of a failure that ends only this attempt. */
  open(handle: Handle, family: SocketFamily, local: AddressInfo | undefined): number;
  /** For a handle that came with a socket. */
  configure(handle: Handle): void;
  /** The connection is over, or never came about. */
  onEnd(): void;
}

interface Interception {
  readonly socket: Socket;
  readonly hooks: ConnectHooks;
  /** The only one that can have come with a socket: Node makes the later ones itself. */
  readonly firstHandle: Handle | undefined;
  failure: Error | undefined;
}

// Symbols and shared functions, since a WeakMap entry and closures for each connection would show in its cost.
// A bundled program's copy of this package and the preload's may both want one socket, and must share its hooks.
const INTERCEPTION = Symbol.for('sockwright.prepared.2');

interface InterceptedSocket extends HandleOwner {
  [INTERCEPTION]?: Interception;
}

interface InterceptedHandle extends Handle {
  /** Cleared once the handle has been dealt with. */
  [INTERCEPTION]?: Interception | undefined;
}

/**
 * Destroying the socket from inside an attempt trips an assertion in Node. So this attempt and the remaining ones
 * fail, which takes no longer than the present tick, and the error that Node then reports is swapped.
 */
function failConnect(interception: Interception, error: Error): number {
  interception.failure = error;
  const undo = wrapMethod(interception.socket, 'destroy', (socket) => {
    undo();
    interception.failure = undefined;
    const handle = rawHandleOf(socket);
    // Like the network's own refusals, it comes once the caller has had time to listen for it, even through a promise.
    setRealImmediate(() => rawHandleOf(socket) === handle && socket.destroy(error));
    return socket;
  });
  return statusFor(error);
}

/** Returns the status for Node, or `undefined` if the native method is still to run. */
function intercept(handle: InterceptedHandle, family: SocketFamily, local?: AddressInfo): number | undefined {
  const interception = handle[INTERCEPTION];
  if (!interception?.hooks.isActive) return undefined;
  if (interception.failure) return statusFor(interception.failure);
  handle[INTERCEPTION] = undefined;
  try {
    if (handle === interception.firstHandle && hasDescriptor(handle))
      return void interception.hooks.configure(handle);
    const status = interception.hooks.open(handle, family, local);
    return status === 0 && !local ? undefined : status;
  } catch (error) {
    return failConnect(interception, asError(error));
  }
}

const connectBy = (name: string, family: SocketFamily): ((handle: Handle) => void) =>
  lastingPatch(
    name,
    (handle: Handle, connect, args) =>
      intercept(handle, isTcpHandle(handle) ? family : 'unix') ?? connect.apply(handle, args),
  );

// libuv's bind would force SO_REUSEADDR and IPV6_V6ONLY. It is left only an address of the wrong family, to refuse.
const bindBy = (name: string, version: 4 | 6): ((handle: Handle) => void) =>
  lastingPatch(name, (handle: Handle, bind, args) => {
    const [address, port = 0] = args as [string, number?];
    const local = { address, family: `IPv${version}`, port };
    const status = isIP(address) === version ? intercept(handle, `ipv${version}`, local) : undefined;
    return status ?? bind.apply(handle, args);
  });

const PATCHES = [
  connectBy('connect', 'ipv4'),
  connectBy('connect6', 'ipv6'),
  bindBy('bind', 4),
  bindBy('bind6', 6),
];

function interceptHandle(interception: Interception): void {
  const handle: InterceptedHandle | undefined = rawHandleOf(interception.socket);
  if (!handle) return;
  handle[INTERCEPTION] = interception;
  for (const patch of PATCHES) patch(handle);
}

/** Each attempt of a dual-stack connect, and each reconnect, brings a new handle. */
const INTERCEPTING_ACCESSOR: PropertyDescriptor = {
  ...handleAccessor,
  configurable: true,
  set(this: InterceptedSocket, handle: Handle | null): void {
    const interception = this[INTERCEPTION] as Interception;
    if (!handle && this._handle) interception.hooks.onEnd();
    handleAccessor?.set?.call(this, handle);
    if (handle) interceptHandle(interception);
  },
};

/** The hooks of a socket, which `create` makes on the first call. */
export function connectHooksOf<Hooks extends ConnectHooks>(socket: Socket, create: () => Hooks): Hooks {
  const known = (socket as InterceptedSocket)[INTERCEPTION];
  if (known) return known.hooks as Hooks;
  // TLS over a stream that is no socket has a handle of another kind.
  const handle = rawHandleOf(socket);
  if (handle && typeof handle.open !== 'function') throw unexpectedRuntime('connect');
  const hooks = create();
  const interception: Interception = { socket, hooks, firstHandle: handle, failure: undefined };
  (socket as InterceptedSocket)[INTERCEPTION] = interception;
  Object.defineProperty(socket, '_handle', INTERCEPTING_ACCESSOR);
  interceptHandle(interception);
  return hooks;
}

export function socketHasDescriptor(socket: Socket): boolean {
  const handle = rawHandleOf(socket);
  return handle !== undefined && hasDescriptor(handle);
}

/** The port in the arguments of `connect`, or `undefined` if they name a Unix socket or a Windows pipe. */
export function destinationPortOf(args: readonly unknown[]): number | undefined {
  // `net.connect` passes its arguments in an array.
  const first: unknown = Array.isArray(args[0]) ? args[0][0] : args[0];
  const { path, port } = (typeof first === 'object' && first ? first : { port: first }) as {
    path?: unknown;
    port?: unknown;
  };
  if (path || isPathArgument(first)) return undefined;
  return typeof port === 'number' || typeof port === 'string' ? Number(port) : 0;
}
