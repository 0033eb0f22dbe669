/** The PROXY protocol's gate, which decides on each new connection of a server or of an `OwnedSocket`. */
import { setTimeoutAfterPoll } from '../../native/readiness/timers.js';
import { errors } from '../../native/system.js';
import type { GatedConnection } from '../sockets/worker-link.js';
import { HeaderReader } from './header-reader.js';
import type { TrustedPeers } from './trusted-peers.js';

export const DEFAULT_HEADER_TIMEOUT_MS = 5000;

export interface ProxyGate<Connection> {
  readonly peers: TrustedPeers;
  readonly timeoutMs: number | undefined;
  /** The connection is closed next. It is not called for a peer that leaves without a byte, as a TCP health check does. */
  onRefused(error: Error, connection: Connection): void;
}

/** Admits a trusted peer once its header has come, and any other peer at once. */
export function screen<Connection extends GatedConnection>(
  connection: Connection,
  { peers, timeoutMs, onRefused }: ProxyGate<Connection>,
): void {
  const { peer } = connection;
  // The peer has reset already. It may have been a proxy, whose header must not reach the program as data.
  if (peer === undefined) return connection.close();
  if (!(typeof peer === 'string' ? peers.hasUnix : peers.hasIp(peer.address))) return connection.admit();

  const reader = new HeaderReader();
  let isDecided = false;
  let timer: NodeJS.Timeout | undefined = undefined;

  function refuse(error?: Error): void {
    if (isDecided) return;
    isDecided = true;
    clearTimeout(timer);
    try {
      if (error && !reader.isMereLeaving(error)) onRefused(error, connection);
    } finally {
      connection.close();
    }
  }

  function read(): void {
    if (isDecided) return;
    let header;
    try {
      header = reader.readFrom(connection);
    } catch (error) {
      return refuse(error as Error);
    }
    if (!header) return;
    isDecided = true;
    clearTimeout(timer);
    connection.admit(header);
  }

  function timeOut(): void {
    read();
    if (!isDecided)
      refuse(errors().refusal('ETIMEDOUT', 'recv', `no PROXY protocol header came within ${timeoutMs} ms`));
  }

  // The header may be here already.
  read();
  if (isDecided) return;
  if (timeoutMs !== undefined) timer = setTimeoutAfterPoll(timeOut, timeoutMs).unref();
  connection.watch({ onReadable: read, onClosed: refuse });
}
