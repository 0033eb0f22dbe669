/**
 * Ends an HTTP/2 session. Node refuses any request that crosses its GOAWAY on the wire, and a busy client sends one
 * for each response. So new requests are held back from the program until a round trip has passed without one. They
 * are then all covered by the GOAWAY, which reaches the client ahead of their responses.
 */
import type { Http2Session, Http2Stream } from 'node:http2';

const FEWEST_ROUND_TRIPS = 2;
/** For a client that never pauses, or never answers a ping. */
const LONGEST_HOLD_MS = 500;
/** Shared with other copies of the package, which may drain the same server. */
const IS_LEAVING = Symbol.for('sockwright.goaway');

const ignore = (): void => undefined;

export function sendGoaway(session: Http2Session): void {
  if (session.closed || session.destroyed || IS_LEAVING in session) return;
  const emit = session.emit as (this: Http2Session, event: string | symbol, ...args: unknown[]) => boolean;
  const held: [stream: Http2Stream, ...rest: unknown[]][] = [];
  let isHolding = true;

  function holdStreams(event: string | symbol, ...args: unknown[]): boolean {
    if (!isHolding || event !== 'stream') return emit.call(session, event, ...args);
    held.push([(args[0] as Http2Stream).on('error', ignore), ...args.slice(1)]);
    return true;
  }

  function release(): void {
    if (!isHolding) return;
    isHolding = false;
    clearTimeout(limit);
    session.close();
    for (const [stream, ...rest] of held) {
      // Each in a tick of its own, so that a handler that throws does not strand the others.
      process.nextTick(
        () => stream.destroyed || emit.call(session, 'stream', stream.off('error', ignore), ...rest),
      );
    }
  }

  function ping(roundTrip: number): void {
    if (!isHolding || session.destroyed) return release();
    const heldBefore = held.length;
    session.ping((error) => {
      // Requests that came with the answer are emitted only after it.
      setImmediate(() => {
        const isQuiet = roundTrip >= FEWEST_ROUND_TRIPS && held.length === heldBefore;
        if (error || isQuiet) release();
        else ping(roundTrip + 1);
      });
    });
  }

  const limit = setTimeout(release, LONGEST_HOLD_MS).unref();
  Object.assign(session, { emit: holdStreams, [IS_LEAVING]: true });
  ping(1);
}
