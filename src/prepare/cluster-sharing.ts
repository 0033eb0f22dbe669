/**
 * `node:cluster` lets its workers share an address, and preparing a socket must not take that away. Either the
 * primary opens the socket and the options come afterwards, or each worker opens its own with `reusePort`.
 */
import type { AddressInfo, Server } from 'node:net';
import { borrowFromHandle } from '../../native/node/borrow.js';
import { announceListening, serverDataOf, setServerData } from '../../native/node/cluster/worker.js';
import { newHandle } from '../../native/node/hand-over.js';
import { takeTicket } from '../../native/node/hooks/cluster-ticket.js';
import { isNodesFailure, type ListenAnswer } from '../../native/node/hooks/listen-steps.js';
import { onRealNextTick } from '../../native/readiness/timers.js';
import { type Handle, HANDLE_TYPE } from '../../native/readiness/uv-handles.js';
import type { OptionName } from '../../platforms/catalogue/index.js';
import { supports } from '../capabilities/supports.js';
import { optionNamed } from '../options/option.js';
import { setting } from '../options/settings.js';
import { type IpPlan, type Plan, type UnixPlan, withSettings } from '../sockets/open/plan.js';
import type { ListenerKind } from '../sockets/worker-link.js';
import { bindOnto } from './listener-socket.js';

/** Whether the plan needs a socket that is not bound yet. A function may set anything. */
const comesBeforeBind = ({ settings, configurers }: Plan<unknown>): boolean =>
  configurers.length > 0 || settings.some(({ option }) => option.entry.beforeBind);

/**
 * The primary gives a server no descriptor, so a TCP server opens its own wherever the kernel spreads connections. A
 * UDP socket does get one, and sharing it delivers each datagram once.
 */
export function asksPrimary(kind: ListenerKind, plan: Plan<unknown>): boolean {
  return !comesBeforeBind(plan) && !(kind === 'tcp' && supports('balancing'));
}

/** These can be set on an accepted connection, but would have missed its handshake. */
const SHAPE_THE_HANDSHAKE: readonly OptionName[] = ['maxSegmentSize', 'minTtl', 'priority', 'ttl'];

/** Whether each option has its full effect when it is set on a connection, and not on the listener. */
export const suitsConnections = ({ settings }: Plan<unknown>): boolean =>
  settings.every(({ option }) => option.entry.perConnection && !SHAPE_THE_HANDSHAKE.includes(option.name));

const canSharePort = (): boolean => optionNamed('reusePort').binding !== undefined;

/** The plan of a worker that opens its own socket on an address that the others open too. */
export const sharingPort = <Local>(plan: Plan<Local>): Plan<Local> =>
  canSharePort() ? withSettings(plan, [setting('reusePort', true, 'node')]) : plan;

/** `undefined` once the failure is on its way to the server. */
function openFor(plan: IpPlan | UnixPlan, answer: ListenAnswer): Handle | undefined {
  const handle = newHandle(typeof plan.local === 'string', HANDLE_TYPE.server);
  try {
    bindOnto(handle, plan);
    return handle;
  } catch (error) {
    handle.close();
    onRealNextTick(() => (isNodesFailure(error) ? answer.failAsNode(error.errno) : answer.fail(error)));
    return undefined;
  }
}

/** Gives a server a socket of its own. It still shares port 0 and TLS sessions, and closes before a disconnect. */
export function bindInWorker(server: Server, asked: IpPlan | UnixPlan, answer: ListenAnswer): void {
  const local = typeof asked.local === 'object' ? asked.local : undefined;
  const plan = local ? sharingPort(asked as IpPlan) : asked;
  // A fixed address is bound after the primary's answer, by when that has let go of it if it had it for this worker.
  const offered = local?.port === 0 ? openFor(plan, answer) : undefined;
  if (local?.port === 0 && !offered) return;
  const port = offered ? (borrowFromHandle(offered).localAddress() as AddressInfo).port : local?.port;
  takeTicket(JSON.stringify(asked.local), { port, tls: serverDataOf(server) }, (errno, ticket) => {
    const agreed = canSharePort() ? ticket.data.port : port;
    const kept = errno === 0 && agreed === port ? offered : undefined;
    if (!kept) offered?.close();
    if (errno !== 0) return answer.failAsNode(errno);
    const handle =
      kept ?? openFor(local ? ({ ...plan, local: { ...local, port: agreed } } as IpPlan) : plan, answer);
    if (!handle) return ticket.close();
    setServerData(server, ticket.data.tls);
    ticket.tieTo(server, handle);
    answer.succeed(handle);
    if (server.listening) server.once('listening', () => announceListening(server));
  });
}
