/** How long a drain keeps a quiet connection. A given `idleTimeoutMs` holds for all of them. */

export const USUAL_IDLE_MS = 5000;
/** The longer a client pauses, the less likely its next request is to cross the GOAWAY. */
const SHORT_PAUSE_MS = 500;

/**
 * - `betweenRequests`: it speaks HTTP/1, and has had an answer to each request.
 * - `over`: it has had its last response, and its client has not closed.
 * - `socket`: it is a UDP socket, which may yet send an answer, or a temporary port, which may yet get its client.
 * - `unknown`: it has not sent its first request, or speaks another protocol.
 */
export type Quiet = 'betweenRequests' | 'over' | 'socket' | 'unknown';

let isStopping = false;

/** The whole service is stopping, so a client gains little from a connection that is kept for its next request. */
export function shortenPatience(): void {
  isStopping = true;
}

/** `Infinity` leaves the connection to its server's own `keepAliveTimeout`, and to the drain's limit. */
export function quietLimitMs(quiet: Quiet, idleTimeoutMs: number | undefined): number {
  if (idleTimeoutMs !== undefined) return idleTimeoutMs;
  return quiet === 'over' || (isStopping && quiet !== 'unknown') ? USUAL_IDLE_MS : Infinity;
}

/** How long an HTTP/2 session without a stream is given for one more request, before it gets its GOAWAY. */
export const goawayPauseMs = (idleTimeoutMs: number | undefined): number =>
  idleTimeoutMs === undefined ? USUAL_IDLE_MS : Math.min(idleTimeoutMs, SHORT_PAUSE_MS);
