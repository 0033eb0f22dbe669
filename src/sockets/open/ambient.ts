/** The options that a TCP socket gets from its surroundings, however it is made: the defaults, and the scopes above them. */
import type { SocketRef } from '../../../native/socket-ref.js';
import { standingOf } from '../../options/standing.js';
import { ipAddressOf } from '../operations.js';
import type { OwnedFd } from '../owned-fd.js';
import { defaultPlans, type Direction } from './defaults.js';
import { mergePlans, type Plan } from './plan.js';
import { scopedPlan } from './scopes.js';
import { runAtOnce, type Steps } from './steps.js';

/** Takes note of what is in force now, for a call whose port may be known only later. `undefined` if nothing is. */
export function ambientPlanner(direction: Direction): ((port?: number) => Plan | undefined) | undefined {
  const [defaults, scoped] = [defaultPlans(direction), scopedPlan(direction)];
  return (defaults || scoped) && ((port = 0) => mergePlans(defaults?.on(port), scoped));
}

/** For a socket that is to listen on this port, or to connect to it. `undefined` if there are none. */
export const ambientPlan = (direction: Direction, port?: number): Plan | undefined =>
  ambientPlanner(direction)?.(port);

function* setBeforeUse(socket: SocketRef, { settings, configurers }: Plan): Steps<void> {
  standingOf(socket).setBeforeUse(socket, settings);
  for (const { run, source } of configurers) yield standingOf(socket).runConfigure(socket, source, run);
}

/** For a socket that was made before it was known what it is for. A listener's port is the one that it is bound to. */
export function applyAmbient(owned: OwnedFd, direction: Direction, remotePort?: number): void {
  const planOn = ambientPlanner(direction);
  if (!planOn || owned.backlog !== undefined) return;
  const socket = owned.borrow(direction);
  const plan = socket.kind === 'tcp' && planOn(remotePort ?? ipAddressOf(owned).port);
  if (plan) runAtOnce(setBeforeUse(socket, plan));
}
