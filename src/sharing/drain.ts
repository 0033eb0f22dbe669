import { Server } from 'node:net';
import { RUNTIME, RUNTIME_TITLE } from '../../native/runtime.js';
import { errors } from '../../native/system.js';
import { checkKeys, invalidType } from '../../platforms/base/arguments.js';
import { abortError, checkSignal, checkTimeout, onAbort } from '../sockets/cancellation.js';
import type { Intake } from '../sockets/intake.js';
import { isListening } from '../sockets/operations.js';
import type { OwnedFd } from '../sockets/owned-fd.js';
import { OwnedSocket } from '../sockets/owned-socket.js';
import { drainReceiver } from './drain/receiver.js';
import { DEFAULT_IDLE_TIMEOUT_MS, drainServer } from './drain/server.js';

/** How long `drain` waits. */
export interface DrainOptions {
  /** After this long the connections that remain are destroyed. By default there is no limit. */
  readonly timeoutMs?: number | undefined;
  /** A connection that stays idle for this long is closed. The default is 5000. */
  readonly idleTimeoutMs?: number | undefined;
  /** Aborting it destroys the connections that remain, and rejects with an `AbortError`. */
  readonly signal?: AbortSignal | undefined;
}

/** How a drain ended. */
export interface DrainResult {
  /** The number of connections that were ended before their work was done, as those that remain at `timeoutMs` are. */
  readonly forced: number;
}

function intakeOf(listener: OwnedFd): Intake {
  // Only a UDP socket that the supervisor holds has an intake without being a listener.
  const isListener = listener.intake
    ? !listener.isOpen || listener.borrow('drain').type !== 'datagram'
    : isListening(listener);
  if (!isListener)
    throw errors().refusal('EINVAL', 'drain', 'the OwnedSocket does not listen for connections');
  return listener.openIntake();
}

/**
 * Closes a server without failing a request on a connection that it has accepted. HTTP/1 is answered with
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
  checkTimeout(given.timeoutMs, 'timeoutMs');
  checkTimeout(given.idleTimeoutMs, 'idleTimeoutMs');
  const signal = checkSignal(given.signal);
  const { idleTimeoutMs = DEFAULT_IDLE_TIMEOUT_MS } = options;
  const draining =
    server instanceof Server
      ? drainServer(server, idleTimeoutMs)
      : drainReceiver(intakeOf(OwnedSocket.unwrap(server)), idleTimeoutMs);
  const force = (): void => draining.force();
  const timer = options.timeoutMs === undefined ? undefined : setTimeout(force, options.timeoutMs);
  const stopListening = signal && onAbort(signal, force);
  if (signal?.aborted) force();
  await draining.done;
  clearTimeout(timer);
  stopListening?.();
  if (signal?.aborted) throw abortError(signal);
  return { forced: draining.forced };
}
