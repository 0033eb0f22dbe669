/** The socket of a server's `listen`. */
import { isIPv4 } from 'node:net';
import { handOverTo } from '../../native/node/hand-over.js';
import { padsAbstractNames } from '../../native/node/hooks/listen.js';
import { isNodesFailure, type ListenRequest } from '../../native/node/hooks/listen-steps.js';
import type { Handle } from '../../native/readiness/uv-handles.js';
import { optionNamed } from '../options/option.js';
import { setting } from '../options/settings.js';
import { isAbstract, padAbstractName, parseUnixPath } from '../sockets/address.js';
import { openTcpListener, openUnixSocket } from '../sockets/open/bound.js';
import { type IpPlan, type Plan, type UnixPlan, withSettings } from '../sockets/open/plan.js';
import { runAtOnce } from '../sockets/open/steps.js';
import type { OwnedFd } from '../sockets/owned-fd.js';
import { checkUnixPathSupported } from '../sockets/resolve.js';
import { giveToNode } from '../sockets/to-node.js';

/** The plan with the address, and the arguments of `listen` that are options. */
export function placePlan(plan: Plan, request: ListenRequest): IpPlan | UnixPlan {
  const { path, host, port = 0, backlog, addedMode } = request;
  if (path !== undefined) {
    const local = checkUnixPathSupported(parseUnixPath(path));
    const isPadded = isAbstract(local) && padsAbstractNames();
    return { ...plan, local: isPadded ? padAbstractName(local) : local, addedMode, backlog };
  }
  const family = host === undefined ? undefined : isIPv4(host) ? 'ipv4' : 'ipv6';
  const asked = [
    ...(request.ipv6Only && family === 'ipv6' ? [setting('ipv6Only', true, 'node')] : []),
    // Node 20 ignores it, so a program may pass it on a system that lacks it.
    ...(request.reusePort && optionNamed('reusePort').binding ? [setting('reusePort', true, 'node')] : []),
  ];
  return { ...withSettings(plan, asked), local: { host, family, port }, family, backlog };
}

function openBound<T>(plan: IpPlan | UnixPlan, handOver: (owned: OwnedFd) => T): T {
  const purpose = { listens: false, handOver };
  return runAtOnce(
    typeof plan.local === 'string'
      ? openUnixSocket(plan as UnixPlan, purpose)
      : openTcpListener(plan as IpPlan, purpose),
  );
}

/** Gives a handle that has no socket a bound one, for Node to listen on. */
export function bindOnto(handle: Handle, plan: IpPlan | UnixPlan): void {
  openBound(plan, (owned) => giveToNode(owned, (handover) => handOverTo(handle, handover)));
}

/** The error of an option that a TCP listener of this plan would be refused, if there is one. */
export function refusalOf(plan: IpPlan | UnixPlan): unknown {
  try {
    return void openBound(plan, (owned) => owned.close());
  } catch (error) {
    return isNodesFailure(error) ? undefined : error;
  }
}
