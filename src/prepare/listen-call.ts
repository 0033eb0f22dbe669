/** Carries out a server's `listen` under a plan. Unlike a builder it cannot wait: `address()` works as soon as Node's would. */
import { channel } from 'node:diagnostics_channel';
import type { AddressInfo, Server } from 'node:net';
import { SocketError } from '../../native/errors/socket-error.js';
import { isServedByPrimary } from '../../native/node/cluster/worker.js';
import { failListening, isGivenSocket, optionsOf } from '../../native/node/hooks/listen.js';
import {
  followListen,
  type ListenAnswer,
  type ListenHooks,
  type ListenRequest,
  sharedListenersProbe,
} from '../../native/node/hooks/listen-steps.js';
import type { Method } from '../../native/node/patches.js';
import { onRealNextTick } from '../../native/readiness/timers.js';
import type { Handle } from '../../native/readiness/uv-handles.js';
import { errors } from '../../native/system.js';
import { withContext } from '../../native/errors/context.js';
import { changeStanding, standingOn } from '../options/standing-targets.js';
import { borrow } from '../options/target.js';
import { primaryHasDefaults } from '../sockets/open/defaults.js';
import { configureOpenSocket } from '../sockets/open/open-socket.js';
import { EMPTY_PLAN, type IpPlan, type Plan, type UnixPlan } from '../sockets/open/plan.js';
import { runAtOnce } from '../sockets/open/steps.js';
import { claimAddress, linkFor } from '../sockets/open/supervised.js';
import { type WorkerLink, workerLink } from '../sockets/worker-link.js';
import { asksPrimary, bindInWorker, suitsConnections } from './cluster-sharing.js';
import { bindOnto, placePlan, refusalOf } from './listener-socket.js';

/** Gives the plan for a TCP port, or without one for a Unix socket. */
export type PlanFor = (port: number | undefined) => Plan | undefined;

const planOf = (server: Server, planFor: PlanFor): Plan | undefined =>
  planFor((server.address() as Partial<AddressInfo> | null)?.port);

/** For a server that has its socket from elsewhere, so that this is the earliest moment. */
export function applyToListening(server: Server, plan: Plan | undefined): void {
  if (!plan) return;
  try {
    changeStanding(server, (standing) => {
      if (isServedByPrimary(server) && plan.configurers.length === 0)
        standing.setOnConnectionsOnly(plan.settings);
      else runAtOnce(configureOpenSocket(plan, borrow(server), standing));
    });
  } catch (error) {
    failListening(server, error);
  }
}

/** Node names `listen` for a failed bind too, and programs check that. */
function asListenError(error: unknown): unknown {
  if (!(error instanceof SocketError) || error.syscall !== 'bind') return error;
  // One that has come from the supervisor is plain data, which `withContext` cannot reword.
  return Object.assign(error, {
    syscall: 'listen',
    message: error.message.replace(/^bind/, 'listen'),
    stack: error.stack?.replace(': bind ', ': listen '),
  });
}

class ListenCall implements ListenHooks {
  readonly #server: Server;
  readonly #planFor: PlanFor;
  /** The call asked for `reusePort`, and Node has not been told. */
  readonly #sharesPort: boolean;
  /** As of the call, like the plan. */
  readonly #primaryHasDefaults = primaryHasDefaults();
  /** Where the listening socket has got its options, if it has. */
  #setBy: 'worker' | 'supervisor' | 'primary' | undefined;

  constructor(server: Server, planFor: PlanFor, sharesPort: boolean) {
    this.#server = server;
    this.#planFor = planFor;
    this.#sharesPort = sharesPort;
  }

  readonly bind = (handle: Handle, request: ListenRequest): boolean => {
    const plan = this.#planFor(request.port);
    if (!plan) return false;
    bindOnto(handle, placePlan(plan, request));
    this.#setBy = 'worker';
    return true;
  };

  share(asked: ListenRequest, answer: ListenAnswer): void {
    const request = this.#sharesPort ? { ...asked, reusePort: true } : asked;
    const kind = request.port === undefined ? 'unix' : 'tcp';
    const plan = this.#planFor(request.port);
    let placed: IpPlan | UnixPlan;
    try {
      placed = placePlan(plan ?? EMPTY_PLAN, request);
    } catch (error) {
      return onRealNextTick(() => answer.fail(asListenError(error)));
    }
    const link = linkFor(placed);
    if (link) return this.#claim(link, kind, placed, answer);
    const areAllDefaults =
      plan?.configurers.length === 0 && plan.settings.every(({ source }) => source === 'defaults');
    if (areAllDefaults && this.#primaryHasDefaults && sharedListenersProbe.passes()) {
      this.#setBy = 'primary';
      // The primary passes on only the errno of a refused option.
      return answer.passOn(() => refusalOf(placed));
    }
    if (!plan || (areAllDefaults && suitsConnections(plan)) || asksPrimary(kind, plan))
      return answer.passOn();
    this.#setBy = 'worker';
    bindInWorker(this.#server, placed, answer);
  }

  onListening(): void {
    const server = this.#server;
    if (this.#setBy === undefined) return applyToListening(server, planOf(server, this.#planFor));
    try {
      changeStanding(server, (standing) => {
        if (this.#setBy === 'worker') standing.setAfterListen(borrow(server));
        if (this.#setBy !== 'primary') return;
        const settings = planOf(server, this.#planFor)?.settings ?? [];
        const late = settings.filter(({ option }) => option.binding?.afterListen);
        standing.record(settings);
        // A primary that does not accept does not listen either.
        if (!isServedByPrimary(server) && late.length > 0) standing.setOnOpen(borrow(server), late);
      });
    } catch (error) {
      failListening(server, error);
    }
  }

  #claim(link: WorkerLink, kind: 'tcp' | 'unix', plan: IpPlan | UnixPlan, answer: ListenAnswer): void {
    this.#setBy = 'supervisor';
    // Each answer has a tick of its own, so that what the program's listeners throw is an uncaught exception.
    claimAddress(link, kind, plan, this.#server).then(
      ({ listener, handle }) =>
        onRealNextTick(() => {
          standingOn(handle).record(plan.settings);
          listener.moveTo(handle);
          answer.succeed(handle);
        }),
      (error: unknown) =>
        onRealNextTick(() => {
          channel('tracing:net.server.listen:error').publish({ server: this.#server, error });
          answer.fail(asListenError(error));
        }),
    );
  }
}

/** For a `listen` that got its socket unseen. An option that counts only before the bind is refused, not skipped. */
export function applyUnseen(server: Server, planFor: PlanFor, wasGivenSocket = false): void {
  const plan = planOf(server, planFor);
  const missed = wasGivenSocket ? undefined : plan?.settings.find(({ option }) => option.entry.beforeBind);
  if (!missed) return applyToListening(server, plan);
  const reason = 'the server was bound in a way that sockwright could not step into; use a builder instead';
  failListening(
    server,
    withContext(errors().refusal('ENOTSUP', 'listen', reason), { option: missed.option.name }),
  );
}

/**
 * Has the server listen: on the supervisor's socket if it holds the address, and else on one that is opened here.
 * Without a plan, anything else is left to Node.
 */
export function carryOut(server: Server, listen: Method, args: unknown[], planFor: PlanFor): void {
  const options = optionsOf(args);
  // With `reusePort`, later releases of Node would bind without asking, and the supervisor is to hold the port.
  const sharesPort =
    options.reusePort === true && Number(options.port) > 0 && !options.exclusive && !!workerLink();
  const given = sharesPort ? args.with(0, { ...options, reusePort: false }) : args;
  if (followListen(server, listen, given, new ListenCall(server, planFor, sharesPort))) return;
  // A wrapper of someone else's has put the call off.
  server.prependOnceListener('listening', () => applyUnseen(server, planFor, isGivenSocket(args)));
}
