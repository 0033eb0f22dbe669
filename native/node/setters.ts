/** Node's own setters, such as `setKeepAlive`: which options they write, and the values that Node caches for them. */
import { Socket } from 'node:net';
import type { Handle } from '../readiness/uv-handles.js';
import { RUNTIME } from '../runtime.js';
import { findSymbol } from './handles.js';
import { hasDescriptor } from './hooks/methods.js';
import { lastingPatch } from './patches.js';
import { defineProbe } from './probe.js';

/** Each option that a method of a TCP or UDP handle writes, and that method. */
export const NODE_SETTERS: ReadonlyMap<string, string> = new Map([
  ['keepAlive', 'setKeepAlive'],
  ['keepAliveIdleMs', 'setKeepAlive'],
  ['keepAliveIntervalMs', 'setKeepAlive'],
  ['keepAliveProbes', 'setKeepAlive'],
  ['noDelay', 'setNoDelay'],
  ['tos', 'setTypeOfService'],
  ['priority', 'setTypeOfService'],
  ['ttl', 'setTTL'],
  ['broadcast', 'setBroadcast'],
  ['multicastTtl', 'setMulticastTTL'],
  ['multicastLoop', 'setMulticastLoopback'],
  ['receiveBufferSize', 'bufferSize'],
  ['sendBufferSize', 'bufferSize'],
]);

/** Decides what a call of one of Node's setters may change. */
export interface SetterGuard {
  /** Whether Node must leave the option as it is. */
  holds(option: string): boolean;
  /** Runs `call`, and then puts back the held options that `setter` writes. */
  aroundSetter(setter: string, call: () => number): number;
}

// If two copies of this package guard one handle, the later one's guard counts.
const GUARD = Symbol.for('sockwright.guard.1');

interface GuardedHandle extends Handle {
  [GUARD]?: SetterGuard;
  setKeepAlive?(enable: boolean, delay: number): number;
  setNoDelay?(enable: boolean): number;
}

const patchOf = (setter: string): ((handle: GuardedHandle) => void) =>
  lastingPatch(setter, (handle: GuardedHandle, inner, args) => {
    const guard = handle[GUARD];
    // A handle keeps its descriptor until it is closed, after which the number may be another socket's.
    if (!guard || !hasDescriptor(handle)) return inner.apply(handle, args);
    if (setter !== 'bufferSize') return guard.aroundSetter(setter, () => inner.apply(handle, args) as number);
    // A buffer's size cannot be put back, so the call becomes one that only reads.
    const isHeld = guard.holds(args[1] ? 'receiveBufferSize' : 'sendBufferSize');
    return inner.apply(handle, isHeld ? args.with(0, 0) : args);
  });

const patches = new Map<string, ReturnType<typeof patchOf>>();

/** Sends one of the handle's setters through `guard`. */
export function guardSetter(handle: GuardedHandle, setter: string, guard: SetterGuard): void {
  handle[GUARD] = guard;
  if (!patches.has(setter)) patches.set(setter, patchOf(setter));
  if (setter in handle) patches.get(setter)?.(handle);
}

export const isReplayed = (setter: string | undefined): boolean =>
  setter === 'setKeepAlive' || setter === 'setNoDelay';

/**
 * libuv notes a `setKeepAlive` or `setNoDelay` that comes before the socket, and would replay it in `open`, over
 * the options. Nothing is lost by clearing that, because Node makes both calls again once it has connected.
 */
export function forgetEarlySetters(handle: Handle): void {
  (handle as GuardedHandle).setKeepAlive?.(false, 0);
  (handle as GuardedHandle).setNoDelay?.(false);
}

/** Where a `net.Socket` remembers the last call of a setter, in order to skip a call that would change nothing. */
export interface NodeCache {
  readonly key: symbol;
  /** The option that the cached value stands for. The setter's other options have no flag of their own. */
  readonly flag: string | undefined;
}

export const setterCachesProbe = defineProbe(
  'setterCaches',
  'Options are set as usual, but Node may skip a later setNoDelay() or setKeepAlive() that repeats its previous one.',
  () => ['kSetNoDelay', 'kSetKeepAlive'].every((description) => findSymbol(new Socket(), description)),
);

let caches: ReadonlyMap<string | undefined, NodeCache> | undefined;

function cachesBySetter(): ReadonlyMap<string | undefined, NodeCache> {
  if (caches) return caches;
  // Bun and Deno may have only some of them.
  if (RUNTIME === 'node' && !setterCachesProbe.passes()) return (caches = new Map());
  const sample = new Socket();
  const candidates = [
    ['setNoDelay', 'kSetNoDelay', 'noDelay'],
    ['setKeepAlive', 'kSetKeepAlive', 'keepAlive'],
    ['setTypeOfService', 'kSetTOS', undefined],
  ] as const;
  return (caches = new Map(
    candidates.flatMap(([setter, description, flag]) => {
      const key = findSymbol(sample, description);
      return key ? [[setter, { key, flag }] as const] : [];
    }),
  ));
}

export const nodeCacheOf = (option: string): NodeCache | undefined =>
  cachesBySetter().get(NODE_SETTERS.get(option));

/**
 * Makes Node's next call of the setter reach the kernel, after an option was set behind Node's back. A flag becomes 1
 * or 0: Node still replays that on a connect, and never finds it equal to a boolean.
 */
export function staleCache(
  socket: unknown,
  { key, flag }: NodeCache,
  option?: string,
  value?: unknown,
): void {
  const fields = socket as Record<symbol, unknown>;
  fields[key] = flag === undefined ? undefined : Number(option === flag ? value : fields[key]);
}

/** Does `staleCache` for the `net.Socket` that is, or carries, this target. Without an option it covers them all. */
export function staleCachesOf(target: unknown, option?: string, value?: unknown): void {
  const socket = target instanceof Socket ? target : (target as { socket?: unknown } | undefined)?.socket;
  if (!(socket instanceof Socket)) return;
  if (option === undefined) return cachesBySetter().forEach((cache) => staleCache(socket, cache));
  const cache = nodeCacheOf(option);
  if (cache) staleCache(socket, cache, option, value);
}
