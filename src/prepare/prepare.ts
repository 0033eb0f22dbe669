/** Options on sockets that someone else binds or connects. */
import type { Socket as DatagramSocket } from 'node:dgram';
import type { Agent } from 'node:http';
import { Server, Socket } from 'node:net';
import { isDatagramSocket } from '../../native/node/handles.js';
import { datagramHandle } from '../../native/node/hooks/bind.js';
import { socketHasDescriptor } from '../../native/node/hooks/connect.js';
import { checkCanPrepare, checkNetInternals, hasDescriptor } from '../../native/node/hooks/methods.js';
import { type Method } from '../../native/node/patches.js';
import { checkFunction, checkKeys, invalidType, invalidValue } from '../../platforms/base/arguments.js';
import type { Source } from '../options/precedence.js';
import type { Plan } from '../sockets/open/plan.js';
import { prepareClient } from './clients.js';
import { agentHasSockets, callConnector, isAgent, prepareAgent } from './connectors.js';
import { prepareDatagram } from './datagrams.js';
import { holdListenHook, prepareListener } from './listeners.js';
import { parsePreparation, type Preparation } from './preparation.js';
import { Scope } from './scope.js';

/** The first argument of `withSocketOptions`. */
export interface ScopeOptions {
  /** For each TCP server that listens. */
  readonly listen?: Preparation<'tcp'> | undefined;
  /** For each TCP socket that connects. */
  readonly connect?: Preparation<'tcp'> | undefined;
}

const STREAM_KINDS = ['tcp', 'unix'] as const;
const TARGETS =
  'a net.Socket, a net.Server, a dgram.Socket or an http.Agent (for a connector, use prepareConnector)';

function checkUnopened(isOpened: boolean, what: string): void {
  if (isOpened)
    throw invalidValue(`It is too late for prepare(): ${what}; setOptions() works on a socket that is open`);
}

function streamPlan(options: unknown, source: Source, syscall: string): Plan {
  const plan = parsePreparation(options, source, STREAM_KINDS);
  checkNetInternals(syscall);
  return plan;
}

/**
 * Has options set before the target binds or connects, each time that it does, and returns the target. They win
 * over a later `setKeepAlive` or `setNoDelay`, but not over `setOption`. A bad value throws; a refusal by the system
 * arrives as the target's `'error'`. Preparing a target again adds to its options.
 */
export function prepare<T extends Socket | Server | Agent>(
  target: T,
  options: Preparation<'tcp' | 'unix'>,
): T;
/** Has options set before a UDP socket binds, and returns the socket. */
export function prepare<T extends DatagramSocket>(target: T, options: Preparation<'udp'>): T;
export function prepare(target: unknown, options: unknown): unknown {
  if (target instanceof Socket) {
    const plan = streamPlan(options, 'prepare', 'connect');
    checkUnopened(socketHasDescriptor(target), 'the socket already has a descriptor');
    prepareClient(target, plan);
  } else if (target instanceof Server) {
    const plan = streamPlan(options, 'prepare', 'listen');
    checkUnopened(target.listening, 'the server already has a descriptor');
    prepareListener(target, plan);
  } else if (isDatagramSocket(target)) {
    const plan = parsePreparation(options, 'prepare', ['udp']);
    checkCanPrepare('bind');
    checkUnopened(hasDescriptor(datagramHandle(target)), 'the socket already has a descriptor');
    prepareDatagram(target, plan);
  } else if (isAgent(target)) {
    const plan = streamPlan(options, 'scope', 'connect');
    checkUnopened(agentHasSockets(target), 'the Agent already has connections, which it would reuse');
    prepareAgent(target, plan);
  } else {
    throw invalidType('target', TARGETS, target);
  }
  return target;
}

/**
 * Wraps a function that opens connections, such as undici's `buildConnector({})` or `tls.connect`, so that each gets
 * the options before it connects. The function may return its socket, resolve to it, or pass it to a callback.
 */
export function prepareConnector<Connector extends (...args: never[]) => unknown>(
  connector: Connector,
  options: Preparation<'tcp' | 'unix'>,
): Connector {
  const inner = checkFunction(connector, 'connector') as unknown as Method;
  const plan = streamPlan(options, 'scope', 'connect');
  const plans = { connect: plan, path: plan };
  return function (this: unknown, ...args: unknown[]): unknown {
    return callConnector(inner, this, args, plans);
  } as unknown as Connector;
}

/**
 * Does not cover reconnects or a pool's growth after `work` has settled: for those, use `prepare` through the
 * library's own hook. Until then, each TCP socket or server whose `connect` or `listen` is called by `work`, or by
 * what it starts, gets the options first. Resolves to the result of `work`. Nested scopes merge, the inner winning.
 */
export async function withSocketOptions<T>(options: ScopeOptions, work: () => T): Promise<Awaited<T>> {
  const given = checkKeys(options, 'options', ['listen', 'connect']);
  const planFor = (use: keyof ScopeOptions): Plan | undefined =>
    given[use] === undefined ? undefined : parsePreparation(given[use], 'scope', ['tcp'], use);
  const plans = { listen: planFor('listen'), connect: planFor('connect') };
  checkFunction(work, 'work');
  const scope = new Scope(plans);
  const letGo = holdListenHook();
  try {
    // Inside the scope, since a thenable such as a query builder starts its work only when it is awaited.
    return await scope.run(async () => await work());
  } finally {
    letGo();
    scope.close();
  }
}
