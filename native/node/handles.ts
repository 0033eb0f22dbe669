/** Node's private handles, and the ways to reach them. */
import type dgram from 'node:dgram';
import type { Socket as DatagramSocket } from 'node:dgram';
import type { Handle } from '../readiness/uv-handles.js';
import { requireLazily } from '../require-lazily.js';
import { RUNTIME } from '../runtime.js';
import type { SocketRef } from '../socket-ref.js';
import { errors } from '../system.js';
import { defineProbe } from './probe.js';

let loadedDgram: typeof dgram | undefined;

/** Most programs have no UDP socket, and should not pay for loading this. */
export const loadDgram = (): typeof dgram => (loadedDgram ??= requireLazily('node:dgram') as typeof dgram);

export const isDatagramSocket = (value: unknown): value is DatagramSocket =>
  value instanceof loadDgram().Socket;

export interface HandleOwner {
  _handle?: Handle | null;
}

export interface DatagramState {
  handle: Handle | null;
  connectState: number;
}

/** The handle of a socket's or server's own descriptor, from under any TLS. */
export function rawHandleOf(owner: object): Handle | undefined {
  let handle = (owner as HandleOwner)._handle ?? undefined;
  while (handle?._parent) handle = handle._parent;
  return handle;
}

/** One of the private symbols that Node puts on its objects, by its description. */
export function findSymbol(owner: object, description: string): symbol | undefined {
  return Object.getOwnPropertySymbols(owner).find((symbol) => symbol.description === description);
}

const findStateSymbol = (socket: DatagramSocket): symbol | undefined =>
  findSymbol(socket, 'state symbol') ?? findSymbol(socket, 'kStateSymbol');

export const datagramHandlesProbe = defineProbe(
  'datagramHandles',
  'A dgram.Socket is refused with ENOTSUP as a target, by prepare() and as the result of a builder. An OwnedSocket goes on working.',
  () => {
    const sample = new (loadDgram().Socket as unknown as new (type: string) => DatagramSocket)('udp4');
    const state = Reflect.get(sample, findStateSymbol(sample) ?? '') as DatagramState | undefined;
    const isAsExpected = typeof state?.handle?.open === 'function' && state.connectState === 0;
    sample.close();
    return isAsExpected;
  },
);

let stateSymbol: symbol | undefined;

export function datagramStateOf(socket: DatagramSocket): DatagramState | undefined {
  if (RUNTIME !== 'node' || datagramHandlesProbe.passes()) stateSymbol ??= findStateSymbol(socket);
  return stateSymbol && (socket as unknown as Record<symbol, DatagramState>)[stateSymbol];
}

export function checkDatagramInternals(syscall: string): void {
  if (RUNTIME !== 'node' || datagramHandlesProbe.passes()) return;
  throw errors().refusal(
    'ENOTSUP',
    syscall,
    'this release of Node.js hides the socket of a dgram.Socket; use an OwnedSocket',
  );
}

/** A socket on its way to Node. Once `onTaken` has been called, the descriptor is Node's, even if the hand-over then throws. */
export interface Handover {
  readonly socket: SocketRef;
  /** The file that the socket's bind made, for Node's object to remove when it closes. */
  readonly file: string | undefined;
  /** It gets the handle, where the runtime has one, before Node has started to use it. */
  readonly onTaken: (handle?: Handle) => void;
}
