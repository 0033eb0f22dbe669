/** The hook on `connect`, through which scopes and default options reach the sockets that other code opens. */
import { Socket } from 'node:net';
import { destinationPortOf } from '../../native/node/hooks/connect.js';
import { type Method, sharedWrapper } from '../../native/node/patches.js';
import { defaultPlan } from '../sockets/open/defaults.js';
import { coverClient, setClientDefaults } from './clients.js';
import { openScopes, scopedPlan } from './scope-context.js';

function interceptConnect(socket: Socket, connect: Method, args: unknown[]): unknown {
  const port = destinationPortOf(args);
  const scoped = scopedPlan(port === undefined ? 'path' : 'connect');
  const defaults = port === undefined ? undefined : defaultPlan('connect', port);
  if (!scoped && !defaults) return connect.apply(socket, args);
  if (defaults) setClientDefaults(socket, defaults);
  if (scoped) {
    coverClient(socket, scoped);
    for (const scope of openScopes()) scope.hasCaughtSocket = true;
  }
  try {
    return connect.apply(socket, args);
  } catch (error) {
    if (defaults) setClientDefaults(socket, undefined);
    if (scoped) coverClient(socket, undefined);
    throw error;
  }
}

/** Keeps the hook in place until the returned function is called. */
export const holdConnectHook = sharedWrapper(Socket.prototype, 'connect', interceptConnect);
