/** What one connect has tried, for its error to list. */
import { SocketError } from '../../../native/errors/socket-error.js';
import { joinHostAndPort } from '../../../platforms/base/socket.js';
import type { HostAndPort } from '../address.js';
import { isHostName } from '../resolve.js';

interface Attempt {
  readonly peer: HostAndPort;
  error?: unknown;
}

const codeOf = (error: unknown): string | undefined => (error as { code?: string } | null | undefined)?.code;

export class Attempts {
  readonly #all = new Set<Attempt>();

  /** `work` connects to `peer`, or looks it up if it is a name. A name that resolves gives way to its addresses. */
  async follow<T>(peer: HostAndPort, work: Promise<T>): Promise<T> {
    const attempt: Attempt = { peer };
    this.#all.add(attempt);
    const result = await work.catch((error: unknown) => Promise.reject((attempt.error = error)));
    this.#all.delete(attempt);
    return result;
  }

  isLookupFailure(error: unknown): boolean {
    return [...this.#all].some((each) => each.error === error && isHostName(each.peer));
  }

  /** An attempt that was still under way has the code of the error that ended the call. */
  addTo(error: unknown): unknown {
    if (!(error instanceof Error)) return error;
    const attempts = [...this.#all].map(({ peer: { host = 'localhost', port }, error: own }) => ({
      address: host,
      port,
      code: codeOf(own) ?? codeOf(error) ?? 'UNKNOWN',
    }));
    // The error may be the user's own, and frozen.
    Reflect.set(error, 'attempts', attempts);
    if (attempts.length < 2 || !(error instanceof SocketError)) return error;
    const tried = attempts.map(({ address, port, code }) => `${joinHostAndPort(address, port)} (${code})`);
    const message = `${error.message}; it tried ${tried.join(', ')}`;
    return Object.assign(error, { message, stack: error.stack?.replace(error.message, () => message) });
  }
}
