const LONGEST_NAME = 150;

/** A zone names an interface, whose index may change. */
const isLasting = (name: unknown): name is string =>
  typeof name === 'string' && name.length <= LONGEST_NAME && !name.includes('%');

/**
 * A key under which to remember what a user's address was parsed to: equal keys mean equal addresses. `undefined`
 * for one that should not be remembered.
 */
export function keyOf(address: unknown): string | undefined {
  if (address === undefined) return '';
  if (typeof address === 'number') return `#${address}`;
  if (typeof address === 'string') return isLasting(address) ? `${address.length}"${address}` : undefined;
  const { host, address: ip, port } = (address ?? {}) as Record<string, unknown>;
  const name = host ?? ip;
  return isLasting(name) && typeof port === 'number' ? `${name.length}{${name} ${port}` : undefined;
}
