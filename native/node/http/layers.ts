/** A connection is a raw socket, and perhaps a TLS socket above it that carries the protocol. */
import { Socket, type SocketConstructorOpts } from 'node:net';
import type tls from 'node:tls';
import { HANDLE_TYPE } from '../../readiness/uv-handles.js';
import { requireLazily } from '../../require-lazily.js';
import { newHandle } from '../hand-over.js';
import { rawHandleOf } from '../handles.js';
import { wrapMethod } from '../patches.js';
import { defineProbe } from '../probe.js';

const tlsSocketClass = (): typeof tls.TLSSocket => (requireLazily('node:tls') as typeof tls).TLSSocket;

export function rawSocketOf(socket: Socket): Socket {
  const parent = (socket as { _parent?: Socket | null })._parent;
  return parent ? rawSocketOf(parent) : socket;
}

/**
 * A socket has no reference to the TLS socket above it, except inside the listener that forwards its errors. So that
 * listener is called while the method that it forwards to only notes its receiver.
 */
function tlsSocketOver(raw: Socket): Socket | undefined {
  const forward = raw.listeners('error').find((listener) => String(listener).includes('._emitTLSError('));
  if (!forward) return undefined;
  const receivers: Socket[] = [];
  const undo = wrapMethod(tlsSocketClass().prototype, '_emitTLSError', (self) => receivers.push(self));
  try {
    (forward as () => void)();
  } finally {
    undo();
  }
  return receivers[0];
}

/** The answer can change, since a program may start TLS on a socket at any time. */
export function topSocketOf(socket: Socket): Socket {
  const above = tlsSocketOver(socket);
  return above ? topSocketOf(above) : socket;
}

/** Whether TLS runs over this socket although `topSocketOf` has not found it. TLS makes an accessor of this field. */
export function hidesTls(top: Socket): boolean {
  const handle = 'encrypted' in top ? undefined : rawHandleOf(top);
  return handle !== undefined && Object.getOwnPropertyDescriptor(handle, 'reading')?.get !== undefined;
}

/** For a probe. It has a handle and no descriptor. */
export const unconnectedSocket = (): Socket =>
  new Socket({ handle: newHandle(false, HANDLE_TYPE.socket), manualStart: true } as SocketConstructorOpts);

export const tlsProbe = defineProbe(
  'tls',
  'A drain waits for each connection that is not known to speak HTTP until its limit.',
  () => {
    const raw = unconnectedSocket();
    const secure = new (tlsSocketClass())(raw, { isServer: true }).on('error', () => undefined);
    const isAsExpected = hidesTls(raw) && topSocketOf(raw) === secure && rawSocketOf(secure) === raw;
    secure.destroy();
    return isAsExpected;
  },
);
