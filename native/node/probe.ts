/** Checks that a part of Node's internals is as this package expects, before anything relies on it. */

export interface Probe {
  readonly name: string;
  /** A sentence that says what happens instead if the probe fails. `doctor` prints it. */
  readonly fallback: string;
  /** The check runs on the first call only. */
  passes(): boolean;
}

/** Tests name probes here, separated by commas, to see each fallback at work. */
const isMadeToFail = (name: string): boolean =>
  process.env.SOCKWRIGHT_FAIL_PROBES?.split(',').includes(name) ?? false;

/** `check` looks at throwaway objects, and leaves nothing open. If it throws, the probe has failed. */
/* @__NO_SIDE_EFFECTS__ */
export function defineProbe(name: string, fallback: string, check: () => boolean): Probe {
  let result: boolean | undefined;
  function run(): boolean {
    try {
      return !isMadeToFail(name) && check();
    } catch {
      return false;
    }
  }
  return { name, fallback, passes: () => (result ??= run()) };
}
