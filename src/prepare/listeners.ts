/** The hook on `listen`, through which prepared servers, scopes, default options and supervised workers all get their sockets. */
import { Server } from 'node:net';
import { aroundAccepts, isHandOver } from '../../native/node/hooks/listen.js';
import { isFollowed } from '../../native/node/hooks/listen-steps.js';
import { netHandlesProbe } from '../../native/node/hooks/methods.js';
import { type Method, sharedWrapper, wrapMethod } from '../../native/node/patches.js';
import { ambientPlanner } from '../sockets/open/ambient.js';
import { mergePlans, type Plan } from '../sockets/open/plan.js';
import { workerLink } from '../sockets/worker-link.js';
import { applyToListening, carryOut } from './listen-call.js';
import { isInScope, outsideScopes } from '../sockets/open/scopes.js';

const preparedPlans = new WeakMap<Server, Plan>();
/** The prepared servers whose present `listen` the hook has seen. */
const caught = new WeakSet<Server>();

/** A server's handlers would otherwise run in the context of its `listen`, for as long as the scope stays open. */
function leaveScopesOnAccept(this: Server): void {
  aroundAccepts(this, outsideScopes);
}

function interceptListen(server: Server, listen: Method, args: unknown[]): unknown {
  if (server.listening) return listen.apply(server, args);
  const own = preparedPlans.get(server);
  if (isInScope())
    server.off('listening', leaveScopesOnAccept).prependOnceListener('listening', leaveScopesOnAccept);
  // A builder has taken its ambient options itself by the time that it hands its socket over.
  const ambient = isHandOver(args) ? undefined : ambientPlanner('listen');
  const isWanted = own || ambient || (workerLink() && !isHandOver(args));
  if (!isWanted || isFollowed(server) || !netHandlesProbe.passes()) return listen.apply(server, args);
  caught.add(server);
  // Scopes and default options leave a Unix socket alone.
  carryOut(server, listen, args, (port) => (port === undefined ? own : mergePlans(ambient?.(port), own)));
  return server;
}

/** Keeps the hook in place until the returned function is called. */
export const holdListenHook = sharedWrapper(Server.prototype, 'listen', interceptListen);

function hookInstance(server: Server): void {
  let letGo: (() => void) | undefined;
  const stopHolding = (): void => {
    letGo?.();
    letGo = undefined;
  };
  // The hook is on the prototype, because a subclass may pass `listen` other arguments than it was given.
  wrapMethod(server, 'listen', (_, listen, args) => {
    const isNodes = listen === Server.prototype.listen;
    letGo ??= holdListenHook();
    if (!server.listening) caught.delete(server);
    try {
      return (isNodes ? (Server.prototype.listen as Method) : listen).apply(server, args);
    } finally {
      // A subclass may wait for something before it calls Node's `listen`.
      if (caught.has(server) || server.listening) stopHolding();
    }
  });
  // A `listen` that was reached by another way has passed the hook, and the options can only come late.
  server.prependListener('listening', () => {
    stopHolding();
    if (!caught.delete(server)) applyToListening(server, preparedPlans.get(server));
  });
}

export function prepareListener(server: Server, plan: Plan): void {
  const known = preparedPlans.get(server);
  if (!known) hookInstance(server);
  preparedPlans.set(server, mergePlans(known, plan));
}
