/**
 * The parts of a kernel are built by their first call, so that a program pays only for those that it uses. A worker
 * thread builds them all at once, because koffi aborts the process if the thread is terminated during a declaration.
 */
import { isMainThread } from 'node:worker_threads';

export function whenNeeded<Args extends unknown[], Result>(
  build: () => (...args: Args) => Result,
): (...args: Args) => Result {
  if (!isMainThread) return build();
  let call: ((...args: Args) => Result) | undefined;
  return (...args) => (call ??= build())(...args);
}

type Calls<Name extends string> = { readonly [Key in Name]?: (...args: never[]) => unknown };

/** For calls that are built together. */
export function allWhenNeeded<Name extends string, Part extends Calls<Name>>(
  names: readonly Name[],
  build: () => Part,
): Pick<Part, Name> {
  let part: Part | undefined;
  const callOf = (name: Name): unknown => whenNeeded(() => (part ??= build())[name] as () => unknown);
  return Object.fromEntries(names.map((name) => [name, callOf(name)])) as Pick<Part, Name>;
}
