/** The result of `work`, or `undefined` if it throws. It is for a step whose failure needs no report. */
export function attempt<T>(work: () => T): T | undefined {
  try {
    return work();
  } catch {
    return undefined;
  }
}
