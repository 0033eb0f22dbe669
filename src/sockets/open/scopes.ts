/** Which scopes are around the running code. */
import { AsyncLocalStorage } from 'node:async_hooks';
import { mergePlans, type Plan } from './plan.js';

/** `path` is a connect to a Unix socket. */
export type Use = 'listen' | 'connect' | 'path';
export type Plans = { readonly [Key in Use]?: Plan | undefined };

export interface ScopeState {
  readonly plans: Plans;
  /** Only an open one, so that a chain of scopes that each start the next does not grow. */
  readonly parent: ScopeState | undefined;
  isOpen: boolean;
  hasCaughtSocket: boolean;
}

let storage: AsyncLocalStorage<ScopeState | undefined> | undefined;
let synchronous: ScopeState | undefined;

const currentScope = (): ScopeState | undefined => synchronous ?? storage?.getStore();

export function withSynchronous<T>(scope: ScopeState | undefined, work: () => T): T {
  const previous = synchronous;
  synchronous = scope;
  try {
    return work();
  } finally {
    synchronous = previous;
  }
}

export function withAsynchronous<T>(scope: ScopeState | undefined, work: () => T): T {
  return withSynchronous(undefined, () => (storage ??= new AsyncLocalStorage()).run(scope, work));
}

/** On Node 20 and 22, following work costs every promise until this is called. */
export const stopFollowing = (): void => storage?.disable();

/** The open scopes around the running code, innermost first. */
export function openScopes(): ScopeState[] {
  const scopes: ScopeState[] = [];
  for (let scope = currentScope(); scope; scope = scope.parent) if (scope.isOpen) scopes.push(scope);
  return scopes;
}

export const isInScope = (): boolean => openScopes().length > 0;

export const isInsideScopeOf = (plans: Plans): boolean => openScopes().some((scope) => scope.plans === plans);

export const outsideScopes = <T>(work: () => T): T =>
  isInScope() ? withAsynchronous(undefined, work) : work();

/** What the open scopes ask for, the inner winning. */
export function scopedPlan(use: Use): Plan | undefined {
  if (!currentScope()) return undefined;
  let merged: Plan | undefined;
  // A connector that is entered again from within itself counts once.
  for (const plans of new Set(openScopes().map((scope) => scope.plans)))
    merged = mergePlans(plans[use], merged);
  return merged;
}
