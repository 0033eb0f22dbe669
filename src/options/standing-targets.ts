/** Where the record of a socket's standing options is kept while Node has the socket. */
import { Server } from 'node:net';
import { rawHandleOf } from '../../native/node/handles.js';
import { staleCachesOf } from '../../native/node/setters.js';
import { isOwned } from '../../native/ownership.js';
import type { SocketRef } from '../../native/socket-ref.js';
import type { Settings } from './settings.js';
import { standingOf, StandingOptions } from './standing.js';

// A bundled program has a copy of this package of its own, which must find the record that the preload's copy made.
const STANDING = Symbol.for('sockwright.standing.2');
const IS_WATCHED = Symbol.for('sockwright.watchesConnections.2');

interface Keeper {
  [STANDING]?: StandingOptions;
  [IS_WATCHED]?: true;
}

/** The record goes with the socket, so a server that listens again starts afresh. Bun's HTTP server has no handle. */
const keeperOf = (server: Server): Keeper => (rawHandleOf(server) ?? server) as Keeper;

/** The record that one of Node's handles carries. */
export const standingOn = (keeper: object): StandingOptions =>
  ((keeper as Keeper)[STANDING] ??= new StandingOptions());

/** Changes the record of a listening server, and sees to it that its connections get what the record then has. */
export function changeStanding(server: Server, change: (standing: StandingOptions) => void): void {
  const standing = standingOn(keeperOf(server));
  change(standing);
  // A connection that waits for its PROXY header may reach the program after the handle has closed.
  (server as Keeper)[STANDING] = standing;
  if (!standing.concernsConnections || IS_WATCHED in server) return;
  (server as Keeper)[IS_WATCHED] = true;
  const passOn = (connection: unknown): void => keeperOf(server)[STANDING]?.passOnToNode(connection, server);
  // These come after Node's own settings and before any handler. An HTTP/2 session turns noDelay on when it starts.
  server.prependListener('connection', passOn).prependListener('session', passOn);
}

/** Gives the record of a socket to the handle, or Bun's server, that takes the socket over. */
export function carryStanding(socket: SocketRef, keeper: object): void {
  (keeper as Keeper)[STANDING] = standingOf(socket);
}

/** Notes options that `setOption` or `setOptions` has just set on a target. */
export function noteDirectSettings(target: unknown, socket: SocketRef, settings: Settings): void {
  if (target instanceof Server) return changeStanding(target, (standing) => standing.record(settings));
  if (isOwned(socket)) return standingOf(socket).record(settings);
  for (const { option, value } of settings) staleCachesOf(target, option.name, value);
}

/** Sets an option by number. A listener's connections then get the new value, if it is one that they are given. */
export function settingByNumber(target: unknown, socket: SocketRef, set: () => void): void {
  const standing = target instanceof Server ? keeperOf(target)[STANDING] : socket.standing;
  const noteChanges = (standing as StandingOptions | undefined)?.watchChanges(socket);
  set();
  noteChanges?.();
}
