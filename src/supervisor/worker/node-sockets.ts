/** Makes listeners of Node's servers and UDP sockets as the program opens them. */
import type { Socket as DatagramSocket } from 'node:dgram';
import { fromErrorData } from '../../../native/errors/error-data.js';
import { followDatagramChanges } from '../../../native/node/cluster/datagram-changes.js';
import { watchSockets } from '../../../native/node/cluster/watch-sockets.js';
import { announceListening } from '../../../native/node/cluster/worker.js';
import { refuseTransfer } from '../../../native/node/taking.js';
import type { Handle } from '../../../native/readiness/uv-handles.js';
import type { Link } from './link.js';
import { WorkerListener } from './listener.js';
import type { Listeners } from './listeners.js';
import { datagramReceiver, serverReceiver } from './node-receivers.js';

function isConnected(socket: DatagramSocket): boolean {
  try {
    socket.remoteAddress();
    return true;
  } catch {
    return false;
  }
}

export function followNodeSockets(link: Link, listeners: Listeners): void {
  function addOwn(handle: Handle, ...facts: Parameters<Link['addOwn']>): WorkerListener {
    const listener = link.addOwn(...facts);
    listener.moveTo(handle);
    return listener;
  }

  refuseTransfer();
  watchSockets({
    hasBegunServing: link.hasBegunServing,
    onListenCalled: (server) => listeners.expect(server),
    onListening(server, handle, isClusters, isIncidental) {
      // Node knows no address of a Unix socket that it was given by its descriptor.
      const address = server.address() ?? '';
      const kind = typeof address === 'string' ? 'unix' : 'tcp';
      const listener = WorkerListener.on(handle) ?? addOwn(handle, kind, address, isIncidental, isClusters);
      listener.serveWith(serverReceiver(server));
      if (listener.facts.holder === 'supervisor') announceListening(server);
    },
    async onBindRequest(socket, { host, port, options }) {
      const answer = await link.claim(
        { kind: 'udp', host, port, options: { ...options, ...link.optionsFor(socket) } },
        undefined,
      );
      if ('error' in answer) throw fromErrorData(answer.error);
      answer.listener.moveTo(answer.handle);
      return answer.handle;
    },
    onBound(socket, handle, isClusters, isFixed) {
      const listener =
        WorkerListener.on(handle) ?? addOwn(handle, 'udp', socket.address(), !isFixed, isClusters);
      // A socket whose first bind failed is reported once for each try.
      if (listener.receiver) return;
      if (listener.changes) followDatagramChanges(handle, listener.changes);
      listener.serveWith(datagramReceiver(socket));
      // A builder binds its client sockets too, and marks them as connected only afterwards.
      if (listener.facts.holder !== 'supervisor')
        queueMicrotask(() => isConnected(socket) && listener.close());
    },
  });
}
