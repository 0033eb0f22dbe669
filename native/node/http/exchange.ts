/** How far an HTTP/1 connection has come with its requests and responses. */
import type http from 'node:http';
import { Socket } from 'node:net';
import { requireLazily } from '../../require-lazily.js';
import { defineProbe } from '../probe.js';

export interface Request extends http.IncomingMessage {
  upgrade: boolean;
}

export interface Response extends http.ServerResponse {
  _header: string | null;
  _last: boolean;
  _storeHeader(...args: unknown[]): void;
}

export interface Parser {
  /** The newest request, until it has been read and answered. */
  readonly incoming?: Request | null;
  onIncoming(request: Request): number;
  finish(): Error | undefined;
  /** The bytes that are being parsed at this moment. */
  getCurrentBuffer(): Buffer;
}

/** It is `null` once the connection is upgraded, and `undefined` if it never spoke HTTP/1. */
export const parserOf = (socket: Socket): Parser | null | undefined =>
  (socket as { parser?: Parser | null }).parser;

/** The response whose turn it is. Those of pipelined requests wait in a queue that Node does not reveal. */
export const currentResponseOf = (socket: Socket): Response | undefined =>
  (socket as { _httpMessage?: Response | null })._httpMessage ?? undefined;

/** Whether the connection is between the first byte of a request and the last byte of both it and its response. */
export function isInExchange(socket: Socket): boolean {
  const parser = parserOf(socket);
  if (currentResponseOf(socket) || parser?.incoming?.complete === false) return true;
  // `finish` asks whether the input could end here. It changes nothing in a parser of requests.
  return parser?.finish() instanceof Error;
}

/**
 * For the first request of the bytes that are being parsed: how many more they hold. Node runs a request's handler
 * before it parses the next one. A body that quotes a request makes the count too high, which only delays a close.
 */
export function requestsBehindFirst(socket: Socket): number {
  const text = parserOf(socket)?.getCurrentBuffer().toString('latin1') ?? '';
  return text.slice(text.indexOf('\r\n\r\n')).match(/ HTTP\/1\.[01]\r\n/g)?.length ?? 0;
}

export const http1Probe = defineProbe(
  'http1',
  'A drain waits for HTTP/1 connections until its limit, and the supervisor does not move them.',
  () => {
    const { Server, ServerResponse } = requireLazily('node:http') as typeof http;
    const socket = new Socket();
    new Server().emit('connection', socket);
    const parser = parserOf(socket);
    const response = new ServerResponse({ method: 'GET' } as http.IncomingMessage) as Response;
    response.assignSocket(socket);
    const isAsExpected =
      [parser?.onIncoming, parser?.finish, parser?.getCurrentBuffer, response._storeHeader].every(
        (method) => typeof method === 'function',
      ) &&
      currentResponseOf(socket) === response &&
      response._last === false &&
      response.writeHead(204)._header?.endsWith('\r\n\r\n') === true;
    socket.destroy();
    return isAsExpected;
  },
);
