/** The hook on `listen`, through which prepared servers, scopes, default options and supervised workers all get their sockets. */
import { Server } from 'node:net';
import { aroundAccepts, ListenCall } from '../../native/node/hooks/listen.js';
import { isHandOver } from '../../native/node/hooks/listen-arguments.js';
import { type Method, sharedWrapper, wrapMethod } from '../../native/node/patches.js';
import { defaultPlan, hasDefaults } from '../sockets/open/defaults.js';
import { mergePlans, type Plan } from '../sockets/open/plan.js';
import { workerLink } from '../sockets/open/supervised.js';
import { applyToListening, carryOut } from './listen-call.js';
import { isInScope, outsideScopes, scopedPlan } from './scope-context.js';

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
  // A builder has taken the scope's options and the defaults itself by the time that it hands its socket over.
  const scoped = isHandOver(args) ? undefined : scopedPlan('listen');
  if (isInScope())
    server.off('listening', leaveScopesOnAccept).prependOnceListener('listening', leaveScopesOnAccept);
  if (!own && !scoped && (isHandOver(args) || !(workerLink() || hasDefaults())))
    return listen.apply(server, args);
  caught.add(server);
  // Scopes and default options leave a Unix socket alone.
  carryOut(new ListenCall(server, listen, args), (port) =>
    port === undefined ? own : mergePlans(defaultPlan('listen', port), mergePlans(scoped, own)),
  );
  return server;
}

/** Keeps the hook in place until the returned function is called. */
export const holdListenHook = sharedWrapper(Server.prototype, 'listen', interceptListen);

function hookInstance(server: Server): void {
  // The hook is on the prototype, because a subclass may pass `listen` other arguments than it was given.
  wrapMethod(server, 'listen', (_, listen, args) => {
    const isNodes = listen === Server.prototype.listen;
    const letGo = holdListenHook();
    try {
      return (isNodes ? (Server.prototype.listen as Method) : listen).apply(server, args);
    } finally {
      // A subclass may wait for something before it calls Node's `listen`.
      if (caught.has(server) || server.listening) letGo();
      else server.once('listening', letGo);
    }
  });
  // A `listen` that was reached by another way has passed the hook, and the options can only come late.
  server.prependListener('listening', () => {
    if (!caught.delete(server)) applyToListening(server, () => preparedPlans.get(server));
  });
}

export function prepareListener(server: Server, plan: Plan): void {
  const known = preparedPlans.get(server);
  if (!known) hookInstance(server);
  preparedPlans.set(server, mergePlans(known, plan));
}
