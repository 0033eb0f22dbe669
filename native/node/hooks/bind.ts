/** Steps in before a `dgram.Socket` binds, as it also does by itself for a first `send` or `connect`. */
import type { Socket as DatagramSocket } from 'node:dgram';
import type { AddressInfo } from 'node:net';
import type { Handle } from '../../readiness/uv-handles.js';
import { RUNTIME } from '../../runtime.js';
import { errors } from '../../system.js';
import { datagramStateOf } from '../handles.js';
import { asError, hasDescriptor, statusFor, swapNextError, unexpectedRuntime } from './methods.js';
import { wrapMethod } from '../patches.js';

/** The flags of `uv_udp_bind`, in which Node passes on the arguments of `createSocket`, by the option that each sets. */
export const BIND_FLAGS = { ipv6Only: 1, reuseAddress: 4, reusePort: 256 } as const;

export interface BindHooks {
  /** Whether a bind to this port happens in this process, even if it is a cluster worker. */
  bindsHere(port: number, isExclusive: boolean): boolean;
  /**
   * Gives the handle a socket. It returns the port to bind, and the options whose flags Node must not pass on. What it
   * throws becomes the socket's `'error'`.
   */
  open(
    handle: Handle,
    local: AddressInfo,
  ): { readonly port: number; readonly named: Readonly<Record<string, unknown>> };
}

export const datagramFamily = (socket: DatagramSocket): 'ipv4' | 'ipv6' =>
  (socket as { type?: string }).type === 'udp6' ? 'ipv6' : 'ipv4';

export function datagramHandle(socket: DatagramSocket): Handle {
  const handle = datagramStateOf(socket)?.handle;
  if (handle === null) throw errors().refusal('EBADF', 'bind', 'the dgram.Socket is closed');
  if (RUNTIME !== 'node' || typeof handle?.open !== 'function' || !('bind' in handle))
    throw unexpectedRuntime('bind');
  return handle;
}

/** The arguments of `bind` as one object and the rest, or `undefined` if they bring a socket. */
function bindOptionsOf(
  args: readonly unknown[],
): [{ readonly port?: unknown; readonly exclusive?: unknown }, ...unknown[]] | undefined {
  const [first, ...rest] = args;
  if (typeof first === 'function') return [{}, ...args];
  if (typeof first === 'object' && first !== null) return 'recvStart' in first ? undefined : [first, ...rest];
  return [{ port: first, address: typeof rest[0] === 'function' ? '' : rest[0] } as object, ...rest];
}

function flagsUnder(named: Readonly<Record<string, unknown>>, flags: number): number {
  const overridden = Object.entries(BIND_FLAGS).reduce(
    (all, [option, flag]) => (option in named ? all | flag : all),
    0,
  );
  // On Windows libuv turns ipv6Only off unless it is told otherwise.
  return (flags & ~overridden) | (named.ipv6Only ? BIND_FLAGS.ipv6Only : 0);
}

/** libuv does the bind itself, since what `reuseAddr` stands for differs between systems. */
export function beforeBind(socket: DatagramSocket, hooks: BindHooks): void {
  const family = datagramFamily(socket) === 'ipv6' ? 'IPv6' : 'IPv4';
  let takeFailure: (() => Error | undefined) | undefined;

  /** Node reports a failed bind in the same tick, with an error of its own that is swapped. */
  function fail(error: Error): number {
    takeFailure = swapNextError(socket, error);
    return statusFor(error);
  }

  let named: Readonly<Record<string, unknown>> = {};
  wrapMethod(datagramHandle(socket), 'bind', (handle, bind, [address, asked, flags]) => {
    let port = Number(asked) || 0;
    try {
      // It has its socket already on a second try, after the port was found taken.
      if (!hasDescriptor(handle))
        ({ port, named } = hooks.open(handle, { address: address as string, family, port }));
    } catch (error) {
      return fail(asError(error));
    }
    return bind.call(handle, address, port, flagsUnder(named, flags as number));
  });
  wrapMethod(socket, 'bind', (_, bind, args) => {
    const [options, ...rest] = bindOptionsOf(args) ?? [];
    const isHere = options && hooks.bindsHere(Number(options.port) || 0, Boolean(options.exclusive));
    return bind.apply(socket, isHere ? [{ ...options, exclusive: true }, ...rest] : args);
  });
  if (!('bindSync' in socket)) return;
  wrapMethod(socket, 'bindSync', (_, bindSync, args) => {
    try {
      return bindSync.apply(socket, args);
    } catch (error) {
      throw takeFailure?.() ?? error;
    }
  });
}
