/** Every patch of one of Node's methods or handles. */

export type Method = (this: unknown, ...args: unknown[]) => unknown;

/** Stands in for a method. `inner` is the one that would have run. */
export type Wrapper<Self> = (self: Self, inner: Method, args: unknown[]) => unknown;

/**
 * Wraps a method, and returns the way to undo that. An inherited method is looked up on each call, so that a later
 * patch of the prototype still runs. A wrapper that someone has wrapped in turn cannot be taken out, and goes idle.
 */
export function wrapMethod<Self extends object>(
  owner: Self,
  name: string,
  wrapper: Wrapper<Self>,
): () => void {
  const methods = owner as Record<string, Method>;
  const own = Object.hasOwn(owner, name) ? methods[name] : undefined;
  let isUndone = false;
  function wrapped(this: Self, ...args: unknown[]): unknown {
    const inner = own ?? (Reflect.get(Object.getPrototypeOf(owner) as object, name) as Method);
    return isUndone ? inner.apply(this, args) : wrapper(this, inner, args);
  }
  methods[name] = wrapped as Method;
  return () => {
    isUndone = true;
    if (methods[name] !== wrapped) return;
    if (own) methods[name] = own;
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
