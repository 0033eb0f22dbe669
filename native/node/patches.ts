/**
 * Every patch of one of Node's methods or handles is made here. Patches of one method stack, the newest running first,
 * and come off in any order, whichever copy of this package made them.
 */

export type Method = (this: unknown, ...args: unknown[]) => unknown;

/** Stands in for a method. `inner` is the one that would have run. */
export type Wrapper<Self> = (self: Self, inner: Method, args: unknown[]) => unknown;

/** A patch's place in its stack. Copies of the package read and change each other's. */
interface Layer {
  readonly owner: object;
  /** `undefined` stands for the inherited method. */
  below: Patched | undefined;
  isUndone: boolean;
}

const LAYER = Symbol.for('sockwright.patch.1');

type Patched = Method & { [LAYER]?: Layer };
type Methods = Record<string, Patched | undefined>;

const ownMethod = (owner: object, name: string): Patched | undefined =>
  Object.hasOwn(owner, name) ? (owner as Methods)[name] : undefined;

/** It is looked up on each call, so that a later patch of the prototype still runs. */
const inheritedMethod = (owner: object, name: string): Method =>
  (Object.getPrototypeOf(owner) as Methods)[name] as Method;

/** Takes the undone patches out of a stack, down to the first function that is no patch of ours. */
function withoutUndone(owner: object, method: Patched | undefined): Patched | undefined {
  const layer = method?.[LAYER];
  if (layer?.owner !== owner) return method;
  layer.below = withoutUndone(owner, layer.below);
  return layer.isUndone ? layer.below : method;
}

/**
 * Wraps a method, and returns the way to undo that. A patch that another library has wrapped in turn cannot be taken
 * out from under it, and only passes calls on.
 */
export function wrapMethod<Self extends object>(
  owner: Self,
  name: string,
  wrapper: Wrapper<Self>,
): () => void {
  const layer: Layer = { owner, below: withoutUndone(owner, ownMethod(owner, name)), isUndone: false };
  function patched(this: Self, ...args: unknown[]): unknown {
    const inner = layer.below ?? inheritedMethod(owner, name);
    return layer.isUndone ? inner.apply(this, args) : wrapper(this, inner, args);
  }
  (patched as Patched)[LAYER] = layer;
  (owner as Methods)[name] = patched as Method;
  return () => {
    layer.isUndone = true;
    const top = withoutUndone(owner, ownMethod(owner, name));
    if (top) (owner as Methods)[name] = top;
    else Reflect.deleteProperty(owner, name);
  };
}

/** Returns a way to hold a wrapper in place, which gives the way to let go. It stays while anyone holds it. */
export function sharedWrapper<Self extends object>(
  owner: Self,
  name: string,
  wrapper: Wrapper<Self>,
): () => () => void {
  let holders = 0;
  let undo: () => void;
  const letGo = (): void => {
    if (--holders === 0) undo();
  };
  return () => {
    if (holders++ === 0) undo = wrapMethod(owner, name, wrapper);
    return letGo;
  };
}

/**
 * Returns a way to patch an inherited method of one object for the rest of its life. All objects share one function,
 * so this is for patches of each connection, where closures would show in the cost. An object may be patched twice,
 * so `wrapper` must keep its state on the object and bear being run twice.
 */
export function lastingPatch<Self extends object>(
  name: string,
  wrapper: Wrapper<Self>,
): (owner: Self) => void {
  function patched(this: Self, ...args: unknown[]): unknown {
    return wrapper(this, inheritedMethod(this, name), args);
  }
  return (owner) => {
    const own = ownMethod(owner, name);
    if (!own) (owner as Methods)[name] = patched as Method;
    else if (own !== patched) wrapMethod(owner, name, wrapper);
  };
}
