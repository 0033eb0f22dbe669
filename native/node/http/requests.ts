/** Hears of each HTTP/1 request and response of the thread. Upgrades and CONNECT are not among them. */
import { subscribe, unsubscribe } from 'node:diagnostics_channel';
import type { ServerResponse } from 'node:http';
import type { Socket } from 'node:net';

/** Unlike `'request'`, it also covers requests that go to `'checkContinue'` or that Node answers itself. */
const REQUEST_CHANNEL = 'http.server.request.start';

type Listener = (socket: Socket, response: ServerResponse) => unknown;

const on = (channel: string, listener: Listener): (() => void) => {
  const onMessage = (message: unknown): void => {
    const { socket, response } = message as { socket: Socket; response: ServerResponse };
    listener(socket, response);
  };
  subscribe(channel, onMessage);
  return () => void unsubscribe(channel, onMessage);
};

/** It comes before the program gets the request. Returns the way to stop. */
export const onEachRequest = (listener: Listener): (() => void) => on(REQUEST_CHANNEL, listener);

/** It comes once the response has been sent whole. Returns the way to stop. */
export const onEachResponse = (listener: Listener): (() => void) =>
  on('http.server.response.finish', listener);
