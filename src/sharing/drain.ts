import { Server } from 'node:net';
import { RUNTIME, RUNTIME_TITLE } from '../../native/runtime.js';
import { errors } from '../../native/system.js';
import { checkKeys, invalidType } from '../../platforms/base/arguments.js';
import { acceptorOf } from '../sockets/accept.js';
import { abortError, checkSignal, onAbort, parseTimeout } from '../sockets/cancellation.js';
import { OwnedSocket } from '../sockets/owned-socket.js';
import { drainReceiver } from './drain/receiver.js';
import { USUAL_IDLE_MS } from './drain/patience.js';
import { drainServer } from './drain/server.js';

/** How long `drain` waits. */
export interface DrainOptions {
  /** After this long the connections that remain are destroyed. By default there is no limit. */
  readonly timeoutMs?: number | undefined;
  /**
   * A connection that stays idle for this long is closed. Without `timeoutMs` the default is 5000. With it, a quiet
   * connection is by default kept for as long as the server itself would keep it.
   */
  readonly idleTimeoutMs?: number | undefined;
  /** Aborting it destroys the connections that remain, and rejects with an `AbortError`. */
  readonly signal?: AbortSignal | undefined;
}

/** How a drain ended. */
export interface DrainResult {
  /** The number of connections that were ended before their work was done, as those that remain at `timeoutMs` are. */
  readonly forced: number;
}

/**
 * Closes a server without failing a request on a connection that it has accepted or queued. HTTP/1 is answered with
 * `Connection: close`, HTTP/2 gets GOAWAY, idle connections are closed after a while, and upgraded and
 * relayed ones are waited for. An `OwnedSocket` stops accepting, and its accepted sockets are waited for.
 */
export async function drain(server: Server | OwnedSocket, options: DrainOptions = {}): Promise<DrainResult> {
  if (RUNTIME !== 'node')
    throw errors().refusal('ENOTSUP', 'drain', `${RUNTIME_TITLE} does not reveal a server's connections`);
  if (!(server instanceof Server || server instanceof OwnedSocket))
    throw invalidType(
      'server',
      'a net.Server, such as http.createServer(app) gives, or an OwnedSocket',
      server,
    );
  const given = checkKeys(options, 'options', ['timeoutMs', 'idleTimeoutMs', 'signal']);
  const timeoutMs = parseTimeout(given.timeoutMs, 'timeoutMs');
  const usualIdleMs = timeoutMs === undefined ? USUAL_IDLE_MS : undefined;
  const idleTimeoutMs =
    given.idleTimeoutMs === undefined ? usualIdleMs : parseTimeout(given.idleTimeoutMs, 'idleTimeoutMs');
  const signal = checkSignal(given.signal);
  const draining =
    server instanceof Server
      ? drainServer(server, idleTimeoutMs)
      : drainReceiver(acceptorOf(OwnedSocket.unwrap(server)), idleTimeoutMs);
  const timer = timeoutMs === undefined ? undefined : setTimeout(() => draining.force(), timeoutMs);
  const abort = (): void => draining.force(true);
  const stopListening = signal && onAbort(signal, abort);
  if (signal?.aborted) abort();
  await draining.done;
  clearTimeout(timer);
  stopListening?.();
  if (signal?.aborted) throw abortError(signal);
  return { forced: draining.forced };
}
