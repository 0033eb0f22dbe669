/** Node's servers and UDP sockets, as the receivers of a worker's listeners. */
import type { Socket as DatagramSocket } from 'node:dgram';
import type { Server } from 'node:net';
import { rawHandleOf } from '../../../native/node/handles.js';
import { connectionCountOf } from '../../../native/node/http/accepted.js';
import { acceptFor, acceptWhenTold, receiveFor, watchSends } from '../../../native/node/taking.js';
import { parseSettings } from '../../options/settings.js';
import { changeStanding } from '../../options/standing-targets.js';
import { takeAcceptQueue } from '../../sharing/drain/accept-queue.js';
import type { DatagramReceiver, ServerReceiver } from '../../sockets/worker-link.js';

/** Closing the lent socket is all that it takes. */
const nothing = (): void => undefined;

export const serverReceiver = (server: Server): ServerReceiver => ({
  type: 'server',
  server,
  get isRefed(): boolean {
    return rawHandleOf(server)?.hasRef?.() ?? true;
  },
  takeFrom: ({ handle, backlog, watch }) =>
    watch ? acceptWhenTold(server, handle, watch) : (acceptFor(server, handle, backlog), nothing),
  takeQueue: ({ handle }) => void takeAcceptQueue(server, handle),
  countConnections: () => connectionCountOf(server),
  setConfig: (config) =>
    changeStanding(server, (standing) => standing.replaceConfig(parseSettings(config, 'config'))),
});

export function datagramReceiver(socket: DatagramSocket): DatagramReceiver {
  let sendCount: number | undefined = 0;
  socket.once('close', () => (sendCount = undefined));
  return {
    type: 'datagrams',
    takeFrom: ({ handle }) => (receiveFor(socket, handle), nothing),
    stop: () => watchSends(socket, () => void (sendCount !== undefined && sendCount++)),
    get sendCount(): number | undefined {
      return sendCount;
    },
  };
}
