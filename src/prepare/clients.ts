/** Prepares a `net.Socket`. */
import type { AddressInfo, Socket } from 'node:net';
import { SocketError } from '../../native/errors/socket-error.js';
import { borrowFromHandle } from '../../native/node/borrow.js';
import { type ConnectHooks, connectHooksOf } from '../../native/node/hooks/connect.js';
import { forgetEarlySetters } from '../../native/node/setters.js';
import { giveToHandle, type Handle } from '../../native/readiness/uv-handles.js';
import { checkFitsRole } from '../../native/refusing.js';
import { kernel, unsupported } from '../../native/system.js';
import type { SocketFamily } from '../../platforms/base/socket.js';
import { standingOf } from '../options/standing.js';
import { standingOn } from '../options/standing-targets.js';
import { configureOpenSocket, openSocket } from '../sockets/open/open-socket.js';
import { bindDefaults, mergePlans, type Plan, withSettings } from '../sockets/open/plan.js';
import { runAtOnce } from '../sockets/open/steps.js';
import type { OwnedFd } from '../sockets/owned-fd.js';
import { giveToNode } from '../sockets/to-node.js';

/** For a handle that has its socket already. */
export function applyToHandle(handle: Handle | undefined, plan: Plan): void {
  const socket = borrowFromHandle(handle);
  const standing = standingOn(handle as Handle);
  runAtOnce(configureOpenSocket(plan, socket, standing));
  standing.guard(handle as Handle, socket);
}

/** A failure to open or bind the socket is Node's to report, and another address may still work. */
const concernsOneAttempt = (error: unknown): error is SocketError =>
  error instanceof SocketError && (error.syscall === 'socket' || error.syscall === 'bind');

function openOnHandle(handle: Handle, owned: OwnedFd): number {
  const socket = owned.borrow('open');
  checkFitsRole(socket, 'node');
  checkFitsRole(socket, 'client');
  if (standingOf(socket).holdsReplayed) forgetEarlySetters(handle);
  const status = giveToNode(owned, ({ socket: { fd }, onTaken }) => {
    const result = giveToHandle(handle, fd, kernel());
    if (result === 0) onTaken(handle);
    return result;
  });
  owned.close();
  return status;
}

class ClientHooks implements ConnectHooks {
  /** From `prepare`, for every connection that the socket makes. */
  own: Plan | undefined = undefined;
  /** From scopes and default options, for one connection. */
  ambient: Plan | undefined = undefined;

  get isActive(): boolean {
    return this.own !== undefined || this.ambient !== undefined;
  }

  get plan(): Plan {
    return mergePlans(this.ambient, this.own) as Plan;
  }

  open(handle: Handle, family: SocketFamily, local: AddressInfo | undefined): number {
    if (family === 'unix' && !kernel().socketPair) throw unsupported('socket', 'options on a named pipe');
    let { plan } = this;
    if (local && family !== 'unix') plan = withSettings(plan, bindDefaults(family));
    try {
      // On Windows the handle must find its socket bound, or it binds again.
      return runAtOnce(
        openSocket(plan, { family, type: 'stream', local, handOver: (owned) => openOnHandle(handle, owned) }),
      );
    } catch (error) {
      if (family !== 'unix' && concernsOneAttempt(error)) return error.errno;
      throw error;
    }
  }

  configure(handle: Handle): void {
    applyToHandle(handle, this.plan);
  }

  onEnd(): void {
    this.ambient = undefined;
  }
}

const createHooks = (): ClientHooks => new ClientHooks();

export function prepareClient(socket: Socket, plan: Plan): void {
  const hooks = connectHooksOf(socket, createHooks);
  hooks.own = mergePlans(hooks.own, plan);
}

/** Adds a plan to those of the socket's next connection only. `undefined` calls them off. */
export function coverClient(socket: Socket, plan: Plan | undefined): void {
  const hooks = connectHooksOf(socket, createHooks);
  hooks.ambient = plan && mergePlans(hooks.ambient, plan);
}
