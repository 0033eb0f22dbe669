/** Prepares a `dgram.Socket`. */
import type { Socket as DatagramSocket } from 'node:dgram';
import { borrowFromHandle } from '../../native/node/borrow.js';
import { isClusterWorker } from '../../native/node/cluster/worker.js';
import { openDatagramOnto } from '../../native/node/hand-over.js';
import { beforeBind, datagramFamily, datagramHandle } from '../../native/node/hooks/bind.js';
import { takeTicket } from '../../native/node/hooks/cluster-ticket.js';
import { asError, hasDescriptor } from '../../native/node/hooks/methods.js';
import { onRealNextTick } from '../../native/readiness/timers.js';
import { kernel } from '../../native/system.js';
import { checkSettingsFit, settingsToObject } from '../options/settings.js';
import { ANY_ADDRESS } from '../sockets/open/bound.js';
import { openSocket, vacantAddress } from '../sockets/open/open-socket.js';
import { mergePlans, type Plan } from '../sockets/open/plan.js';
import { runAtOnce } from '../sockets/open/steps.js';
import { linkFor } from '../sockets/open/supervised.js';
import { workerLink } from '../sockets/worker-link.js';
import type { OwnedFd } from '../sockets/owned-fd.js';
import { giveToNode } from '../sockets/to-node.js';
import { applyToHandle } from './clients.js';
import { asksPrimary, sharingPort } from './cluster-sharing.js';

const plans = new WeakMap<DatagramSocket, Plan>();

function closeOnDisconnect(socket: DatagramSocket): void {
  const handle = datagramHandle(socket);
  takeTicket('udp', undefined, (errno, ticket) => {
    if (errno !== 0) return;
    if (hasDescriptor(handle)) ticket.tieTo(socket, handle);
    else ticket.close();
  });
}

function hook(socket: DatagramSocket): void {
  const family = datagramFamily(socket);
  const ownPlan = (): Plan => plans.get(socket) as Plan;
  let isShared = false;
  let isApplied = false;
  beforeBind(socket, {
    bindsHere(port, isExclusive): boolean {
      isShared = !isExclusive && isClusterWorker();
      if (!isShared) return true;
      const link = linkFor({ ...ownPlan(), local: { ...ANY_ADDRESS, port } });
      link?.setOptionsFor(socket, settingsToObject(ownPlan().settings));
      return !link && !asksPrimary('udp', ownPlan());
    },
    open(handle, local) {
      const plan = isShared && local.port !== 0 ? sharingPort(ownPlan()) : ownPlan();
      const kind = { family, type: 'datagram' } as const;
      const handOver = (owned: OwnedFd): number => {
        const { port } = vacantAddress(plan, kind, local);
        giveToNode(owned, (handover) => openDatagramOnto(handle, handover));
        return port;
      };
      const port = runAtOnce(openSocket(plan, { ...kind, handOver }));
      isApplied = true;
      return { port, named: settingsToObject(plan.settings) };
    },
  });
  // If it is given a bound socket, this is the earliest moment.
  socket.prependOnceListener('listening', () => {
    if (isApplied) kernel().afterJoiningPort?.(borrowFromHandle(datagramHandle(socket)).fd);
    if (isApplied) return void (isShared && !workerLink() && closeOnDisconnect(socket));
    const { settings, configurers } = ownPlan();
    try {
      // Whoever holds a shared socket has bound it with these already.
      const late = isShared ? settings.filter(({ option }) => !option.entry.beforeBind) : settings;
      applyToHandle(datagramHandle(socket), { settings: late, configurers });
    } catch (error) {
      socket.close();
      onRealNextTick(() => socket.emit('error', asError(error)));
    }
  });
}

export function prepareDatagram(socket: DatagramSocket, plan: Plan): void {
  checkSettingsFit(plan.settings, { family: datagramFamily(socket), type: 'datagram' });
  for (const { option, value } of plan.settings) option.checkSuitsNode(value);
  if (!plans.has(socket)) hook(socket);
  plans.set(socket, mergePlans(plans.get(socket), plan));
}
