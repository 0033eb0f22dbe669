/** The hook on `connect`, through which scopes and default options reach the sockets that other code opens. */
import { Socket } from 'node:net';
import { destinationPortOf } from '../../native/node/hooks/connect.js';
import { type Method, sharedWrapper } from '../../native/node/patches.js';
import { ambientPlan } from '../sockets/open/ambient.js';
import { coverClient } from './clients.js';
import { openScopes, scopedPlan } from '../sockets/open/scopes.js';

function interceptConnect(socket: Socket, connect: Method, args: unknown[]): unknown {
  const port = destinationPortOf(args);
  const plan = port === undefined ? scopedPlan('path') : ambientPlan('connect', port);
  if (!plan) return connect.apply(socket, args);
  coverClient(socket, plan);
  for (const scope of openScopes()) scope.hasCaughtSocket = true;
  try {
    return connect.apply(socket, args);
  } catch (error) {
    coverClient(socket, undefined);
    throw error;
  }
}

/** Keeps the hook in place until the returned function is called. */
export const holdConnectHook = sharedWrapper(Socket.prototype, 'connect', interceptConnect);
