/** Hears of each HTTP/1 request of the thread before the program does. Upgrades and CONNECT are not among them. */
import { subscribe, unsubscribe } from 'node:diagnostics_channel';
import type { ServerResponse } from 'node:http';
import type { Socket } from 'node:net';

/** Unlike `'request'`, it also covers requests that go to `'checkContinue'` or that Node answers itself. */
const REQUEST_CHANNEL = 'http.server.request.start';

type Listener = (socket: Socket, response: ServerResponse) => void;

/** Returns the way to stop. */
export function onEachRequest(listener: Listener): () => void {
  const onMessage = (message: unknown): void => {
    const { socket, response } = message as { socket: Socket; response: ServerResponse };
    listener(socket, response);
  };
  subscribe(REQUEST_CHANNEL, onMessage);
  return () => void unsubscribe(REQUEST_CHANNEL, onMessage);
}
