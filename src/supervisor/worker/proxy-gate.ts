/** `run --accept-proxy`: has each of the program's listeners read PROXY protocol headers. */
import type { Socket } from 'node:net';
import { checkPeerCanBeReplaced } from '../../../native/node/preamble.js';
import type { SocketAddress } from '../../../platforms/base/socket.js';
import { acceptProxy, acceptsProxy } from '../../proxy/accept-proxy.js';
import { DEFAULT_HEADER_TIMEOUT_MS, type ProxyGate, screen } from '../../proxy/gate.js';
import { TrustedPeers } from '../../proxy/trusted-peers.js';
import type { Gate, GatedConnection } from '../../sockets/worker-link.js';
import type { ProxySettings } from '../protocol.js';
import type { WorkerListener } from './listener.js';

const WARNING_GAP_MS = 60_000;

/** A program that knows nothing of the protocol would hide a proxy that is set up wrongly, so the worker warns. */
class Refusals {
  #count = 0;
  #quietUntil = 0;

  add(error: Error, ip: string | undefined): void {
    this.#count++;
    if (performance.now() < this.#quietUntil) return;
    this.#quietUntil = performance.now() + WARNING_GAP_MS;
    process.emitWarning(
      `--accept-proxy closed a connection from ${ip ?? 'a proxy'} (${this.#count} so far in this worker, which warns ` +
        `at most once a minute): ${error.message}`,
      { code: 'SOCKWRIGHT_BAD_PROXY_HEADER' },
    );
  }
}

/** Returns what to call for each listener before it takes a connection. */
export function proxyGate(
  { from, ports, timeoutMs = DEFAULT_HEADER_TIMEOUT_MS }: ProxySettings,
  isProbe: (peer: SocketAddress) => boolean,
): (listener: WorkerListener) => void {
  checkPeerCanBeReplaced();
  const refusals = new Refusals();
  const proxies: ProxyGate<GatedConnection> = {
    peers: new TrustedPeers(from, 'from'),
    timeoutMs,
    onRefused: (error, { peer }) => refusals.add(error, typeof peer === 'object' ? peer.address : undefined),
  };
  const gate: Gate = (connection) =>
    connection.peer && isProbe(connection.peer as SocketAddress)
      ? connection.admit()
      : screen(connection, proxies);
  return ({ receiver, facts: { address } }) => {
    if (!receiver || (ports && !ports.includes(address?.port ?? 0))) return;
    if (receiver.type === 'acceptor') receiver.gate = gate;
    // The program's own call of `acceptProxy` outranks the flag.
    if (receiver.type !== 'server' || acceptsProxy(receiver.server)) return;
    acceptProxy(receiver.server, { from, timeoutMs }).on('proxyError', (error: Error, socket: Socket) =>
      refusals.add(error, socket.remoteAddress),
    );
  };
}
