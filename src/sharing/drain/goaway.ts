/**
 * Ends an HTTP/2 session. Node refuses any request that crosses its GOAWAY on the wire, and a busy client sends one
 * for each response. So new requests are held back from the program until a round trip has passed without one. They
 * are then all covered by the GOAWAY, which reaches the client ahead of their responses. A client that is
 * between requests may send one at any moment, so its GOAWAY waits a while for that request.
 */
import type { Http2Session, Http2Stream } from 'node:http2';
import { hasOpenStreams } from '../../../native/node/http/sessions.js';
import { type Method, wrapMethod } from '../../../native/node/patches.js';
import { afterRunning, type RunningClock } from '../../../native/readiness/running-clock.js';

const FEWEST_ROUND_TRIPS = 2;
/** How long a request is held for a client that never pauses, or never answers a ping. */
const LONGEST_HOLD_MS = 500;
/** Shared with other copies of the package, which may drain the same server. */
const IS_LEAVING = Symbol.for('sockwright.goaway.2');

const ignore = (): void => undefined;

/** Resolves to whether the client answered. Requests that came with the answer have been emitted by then. */
function roundTrip(session: Http2Session): Promise<boolean> {
  if (session.destroyed) return Promise.resolve(false);
  return new Promise((resolve) => session.ping((error) => setImmediate(resolve, !error)));
}

/**
 * `pauseMs` is how long a client that is between requests is given for its next one, and `pingMs` how long a client is
 * given to answer a ping. Returns the way to send the GOAWAY at once.
 */
export function sendGoaway(session: Http2Session, pauseMs: number, pingMs: number): () => void {
  const known = (session as { [IS_LEAVING]?: () => void })[IS_LEAVING];
  if (known || session.closed || session.destroyed) return known ?? ignore;
  const held: [stream: Http2Stream, ...rest: unknown[]][] = [];
  let isSent = false;
  let limit: RunningClock | undefined;
  let endPause = ignore;

  let emit: Method;
  const stopHolding = wrapMethod(session, 'emit', (_, inner, args) => {
    const [event, stream, ...rest] = args;
    if (event !== 'stream') return inner.apply(session, args);
    emit = inner;
    held.push([(stream as Http2Stream).on('error', ignore), ...rest]);
    if (held.length === 1) limitTo(LONGEST_HOLD_MS);
    endPause();
    return true;
  });

  function limitTo(ms: number): void {
    limit?.stop();
    limit = afterRunning(ms, release).unref();
  }

  async function untilQuiet(): Promise<void> {
    for (let trips = 1; !isSent; trips++) {
      const heldBefore = held.length;
      if (!(await roundTrip(session))) return;
      if (trips >= FEWEST_ROUND_TRIPS && held.length === heldBefore) return;
    }
  }

  function untilRequestOrPauseEnds(): Promise<void> {
    return new Promise((resolve) => {
      endPause = resolve;
      setTimeout(resolve, pauseMs).unref();
    });
  }

  function release(): void {
    if (isSent) return;
    isSent = true;
    limit?.stop();
    stopHolding();
    session.close();
    for (const [stream, ...rest] of held) {
      // Each in a tick of its own, so that a handler that throws does not strand the others.
      process.nextTick(
        () => stream.destroyed || emit.call(session, 'stream', stream.off('error', ignore), ...rest),
      );
    }
  }

  async function leave(): Promise<void> {
    limitTo(Math.max(LONGEST_HOLD_MS, pauseMs) + pingMs);
    await untilQuiet();
    if (held.length === 0 && !hasOpenStreams(session)) {
      await untilRequestOrPauseEnds();
      // Time alone proves nothing, since either side may have been stalled with a request about to leave or unread.
      await untilQuiet();
    }
    release();
  }

  Object.assign(session, { [IS_LEAVING]: release });
  session.once('close', () => limit?.stop());
  void leave();
  return release;
}
