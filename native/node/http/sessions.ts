/** The HTTP/2 session on a socket. */
import type { Http2Session, Http2Stream } from 'node:http2';
import type http2 from 'node:http2';
import type { Socket } from 'node:net';
import { requireLazily } from '../../require-lazily.js';
import { defineProbe } from '../probe.js';
import { unconnectedSocket } from './layers.js';

/** The keys of Node's fields differ between its releases, so a field is known by its value. */
function findField<T>(
  owner: object,
  isWanted: (value: Partial<T> | null | undefined) => boolean,
): T | undefined {
  // Node means to keep a socket's session under a symbol, but the name that it imports for that is undefined.
  for (const key of ['undefined', ...Object.getOwnPropertySymbols(owner)]) {
    const value = Object.getOwnPropertyDescriptor(owner, key)?.value as T;
    if (isWanted(value)) return value;
  }
  return undefined;
}

export function http2SessionOf(socket: Socket): Http2Session | undefined {
  const session = findField<Http2Session>(socket, (value) => typeof value?.goaway === 'function');
  return session?.destroyed ? undefined : session;
}

const streamsOf = (session: Http2Session): Map<number, Http2Stream> | undefined =>
  findField<{ streams: Map<number, Http2Stream> }>(session, (value) => Boolean(value?.streams))?.streams;

/** It is true also if that cannot be told. */
export const hasOpenStreams = (session: Http2Session): boolean => streamsOf(session)?.size !== 0;

export const http2Probe = defineProbe(
  'http2',
  'A drain sends no GOAWAY, and waits for each connection that is not HTTP/1 until its limit.',
  () => {
    const socket = unconnectedSocket();
    (requireLazily('node:http2') as typeof http2).createServer().emit('connection', socket);
    const session = http2SessionOf(socket);
    const isAsExpected = session !== undefined && !hasOpenStreams(session);
    session?.destroy();
    socket.destroy();
    return isAsExpected;
  },
);
