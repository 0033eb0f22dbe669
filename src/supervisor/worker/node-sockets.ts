/** Makes listeners of Node's servers and UDP sockets as the program opens them. */
import type { Socket as DatagramSocket } from 'node:dgram';
import { fromErrorData } from '../../../native/errors/error-data.js';
import { followDatagramChanges } from '../../../native/node/cluster/datagram-changes.js';
import { watchSockets } from '../../../native/node/cluster/watch-sockets.js';
import { announceListening } from '../../../native/node/cluster/worker.js';
import type { Handle } from '../../../native/readiness/uv-handles.js';
import type { Census } from './census.js';
import { datagramEndpoint, serverEndpoint } from './endpoints.js';
import type { Link } from './link.js';
import type { WorkerListener } from './listener.js';
import type { Listeners } from './listeners.js';

function isConnected(socket: DatagramSocket): boolean {
  try {
    socket.remoteAddress();
    return true;
  } catch {
    return false;
  }
}

export function followNodeSockets(
  link: Link,
  listeners: Listeners,
  census: Census,
  hasBegunServing: () => boolean,
): void {
  function listenerOn(handle: Handle, addOwn: () => WorkerListener): WorkerListener {
    const known = link.listenerOn(handle);
    if (known) return known;
    const listener = addOwn();
    link.moveTo(listener, handle);
    return listener;
  }

  watchSockets({
    hasBegunServing,
    onListenCalled: (server) => listeners.expect(server),
    onListening(server, handle, isClusters, isIncidental) {
      // Node knows no address of a Unix socket that it was given by its descriptor.
      const address = server.address() ?? '';
      const kind = typeof address === 'string' ? 'unix' : 'tcp';
      const listener = listenerOn(handle, () => link.addOwn(kind, address, isIncidental, isClusters));
      const endpoint = serverEndpoint(server, (connection) => census.onAccepted(connection));
      listeners.open(listener, endpoint, {
        address: typeof address === 'string' ? undefined : address,
        isIncidental,
      });
      if (listener.holder === 'supervisor') announceListening(server);
    },
    async onBindRequest(socket, { host, port, options }) {
      const answer = await link.claim(
        { kind: 'udp', host, port, options: { ...options, ...link.optionsFor(socket) } },
        undefined,
      );
      if ('error' in answer) throw fromErrorData(answer.error);
      answer.moveTo(answer.handle);
      return answer.handle;
    },
    onBound(socket, handle, isClusters, isFixed) {
      // A socket whose first bind failed is reported once for each try.
      if (link.listenerOn(handle)?.endpoint) return;
      const listener = listenerOn(handle, () => link.addOwn('udp', socket.address(), !isFixed, isClusters));
      if (listener.changes) followDatagramChanges(handle, listener.changes);
      listeners.open(listener, datagramEndpoint(socket), {
        isIncidental: !isFixed && listener.holder !== 'supervisor',
      });
      // A builder binds its client sockets too, and marks them as connected only afterwards.
      if (listener.holder !== 'supervisor')
        queueMicrotask(() => isConnected(socket) && listeners.close(listener));
    },
  });
}
