/** Prepares the sockets that a function makes, be it an Agent's method or a library's connector. */
import type http from 'node:http';
import { Socket } from 'node:net';
import { Duplex } from 'node:stream';
import { rawHandleOf } from '../../native/node/handles.js';
import { socketHasDescriptor } from '../../native/node/hooks/connect.js';
import { asError } from '../../native/node/hooks/methods.js';
import { type Method, wrapMethod } from '../../native/node/patches.js';
import { requireLazily } from '../../native/require-lazily.js';
import { errors } from '../../native/system.js';
import { isThenable } from '../../platforms/base/arguments.js';
import { mergePlans, type Plan } from '../sockets/open/plan.js';
import { applyToHandle, coverClient } from './clients.js';
import { Scope } from './scope.js';
import { isInsideScopeOf, type Plans } from '../sockets/open/scopes.js';

type AgentMethods = Partial<Record<(typeof AGENT_METHODS)[number], unknown>>;

/** Proxy agents connect in `createSocket`, and their `createConnection` only hands the result over. */
const AGENT_METHODS = ['createSocket', 'createConnection'] as const;

const MAX_OWN_FRAMES = 16;

const agentPlans = new WeakMap<http.Agent, { connect: Plan; path: Plan }>();

/** For a stream that the function did not connect itself. If this throws, the stream has been destroyed. */
function coverDelivered(stream: Duplex, plan: Plan): void {
  try {
    if (!(stream instanceof Socket))
      throw errors().refusal('ENOTSUP', 'connect', 'the connector gave a stream that is not a socket');
    if (socketHasDescriptor(stream)) applyToHandle(rawHandleOf(stream), plan);
    else coverClient(stream, plan);
  } catch (error) {
    stream.on('error', () => undefined).destroy(asError(error));
    throw error;
  }
}

/** Holds a scope open until `connector` delivers: by returning a stream, by a promise, or by its last argument. */
export function callConnector(
  connector: Method,
  self: unknown,
  args: unknown[],
  plans: Plans,
  isSynchronous = false,
): unknown {
  const scope = new Scope(plans);
  const deliver = <T>(result: T): T => {
    const isMissed = scope.isOpen && !scope.hasCaughtSocket && result instanceof Duplex;
    scope.close();
    if (isMissed && !result.destroyed) coverDelivered(result, plans.connect as Plan);
    return result;
  };
  const abandon = (error: unknown): never => {
    scope.close();
    throw error;
  };

  const callback = typeof args.at(-1) === 'function' ? (args.at(-1) as Method) : undefined;
  function onResult(this: unknown, ...results: unknown[]): unknown {
    try {
      deliver(results[1]);
    } catch (error) {
      return callback?.call(this, error);
    }
    return callback?.apply(this, results);
  }
  const call = (): unknown => connector.apply(self, callback ? args.with(-1, onResult) : args);

  let result: unknown;
  try {
    result = isSynchronous ? scope.runSynchronously(call) : scope.run(call);
  } catch (error) {
    abandon(error);
  }
  const settle = (value: unknown): unknown =>
    callback && !isSynchronous && !(value instanceof Duplex) ? value : deliver(value);
  if (isThenable(result)) return result.then(settle, abandon);
  try {
    return settle(result);
  } catch {
    // The stream reports it, as its 'error'.
    return result;
  }
}

export function isAgent(target: unknown): target is http.Agent {
  const { addRequest, createConnection } = (target ?? {}) as AgentMethods & { addRequest?: unknown };
  return typeof addRequest === 'function' && typeof createConnection === 'function';
}

export function agentHasSockets({ sockets, freeSockets }: http.Agent): boolean {
  const pools = Object.values({ ...sockets }).concat(Object.values({ ...freeSockets }));
  return pools.some((pool) => pool?.some((socket) => !socket.destroyed));
}

/** Node's own Agents have called `connect` by the time that they return. */
function isNodesMethod(agent: http.Agent, name: keyof AgentMethods, method: unknown): boolean {
  const module = (agent as { protocol?: string }).protocol === 'https:' ? 'node:https' : 'node:http';
  return ((requireLazily(module) as typeof http).Agent.prototype as AgentMethods)[name] === method;
}

/** Some Agents look for `node:https` on the stack, and would send in the clear if our frames pushed it off the end. */
function withDeeperStacks<T>(work: () => T): T {
  const { stackTraceLimit } = Error;
  Reflect.set(Error, 'stackTraceLimit', stackTraceLimit + MAX_OWN_FRAMES);
  try {
    return work();
  } finally {
    Reflect.set(Error, 'stackTraceLimit', stackTraceLimit);
  }
}

export function prepareAgent(agent: http.Agent, plan: Plan): void {
  const known = agentPlans.get(agent);
  if (known) {
    known.connect = known.path = mergePlans(known.connect, plan);
    return;
  }
  const plans = { connect: plan, path: plan };
  agentPlans.set(agent, plans);
  const methods = agent as AgentMethods;
  const isNodes = AGENT_METHODS.every((name) => isNodesMethod(agent, name, methods[name]));
  for (const name of AGENT_METHODS.filter((each) => typeof methods[each] === 'function')) {
    wrapMethod(agent, name, (self, inner, args) => {
      if (name === 'createConnection' && isInsideScopeOf(plans)) return inner.apply(self, args);
      // The program may have replaced `createConnection` since.
      if (isNodes && methods.createConnection === wrapped)
        return callConnector(inner, self, args, plans, true);
      return withDeeperStacks(() => callConnector(inner, self, args, plans));
    });
  }
  const wrapped = methods.createConnection;
}
