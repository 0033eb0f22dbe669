/** One connection of a drain: what it speaks, how it is asked to leave, and whether it is working. */
import type { Socket } from 'node:net';
import { rawHandleOf } from '../../../native/node/handles.js';
import { http1Probe, isInExchange, parserOf } from '../../../native/node/http/exchange.js';
import { beginClosing, closingOf } from '../../../native/node/http/last-response.js';
import { hidesTls, tlsProbe, topSocketOf } from '../../../native/node/http/layers.js';
import { hasOpenStreams, http2Probe, http2SessionOf } from '../../../native/node/http/sessions.js';
import { bytesDispatchedBy, isReading } from '../../../native/node/http/traffic.js';
import { isTakenOver } from '../../../native/node/take-over.js';
import { afterRunning } from '../../../native/readiness/running-clock.js';
import { followRequests } from './closing.js';
import { sendGoaway } from './goaway.js';
import { kernelHoldsBytes, lastTrafficOf } from './kernel-view.js';
import { goawayPauseMs, quietLimitMs, USUAL_IDLE_MS } from './patience.js';
import { isSessionOver, letClientCloseFirst } from './session-end.js';
import { Turns } from './turns.js';

/**
 * A connection is over once it has had its last HTTP response, and only the client's close is awaited. It is hidden if
 * Node's internals do not show what it is doing.
 */
type Kind = 'relayed' | 'upgraded' | 'hidden' | 'http1' | 'http2' | 'over' | 'other';

/** Another drain of the same server, perhaps by another copy of the package, counts the connection too. */
const WAS_FORCED = Symbol.for('sockwright.forced');
/** A response this small fits in the client's receive buffer, so it cannot be stuck in ours. */
const NEVER_HELD_BYTES = 4096;
/** How long a client that was not told of the close is watched for a request that crossed it. */
const CROSSING_MS = 500;

export class Connection {
  readonly #raw: Socket & { [WAS_FORCED]?: true };
  readonly #idleTimeoutMs: number | undefined;
  #top: Socket;
  #turns: Turns | undefined;
  #bytesMoved = -1;
  #quietSince = 0;
  /** The kernel's queues have been seen empty since a byte last moved. */
  #isFlushed = false;
  #sendGoawayNow: (() => void) | undefined;
  #gentleClose: Promise<void> | undefined;

  constructor(raw: Socket, idleTimeoutMs: number | undefined) {
    this.#idleTimeoutMs = idleTimeoutMs;
    this.#raw = this.#top = raw;
    if (http1Probe.passes()) followRequests(raw);
  }

  /** One that has been sent to a child process has no handle, and never emits `'close'`. */
  get isClosed(): boolean {
    return this.#raw.destroyed || this.#top.destroyed || !rawHandleOf(this.#raw);
  }

  /** For a connection that has closed: whether a drain ended it before its work was done. */
  get wasForced(): boolean {
    return this.#raw[WAS_FORCED] === true || closingOf(this.#top)?.hasLostRequest === true;
  }

  /** Whether it is of a kind that goes on until the program ends it. */
  get isLasting(): boolean {
    return this.#identify() === 'upgraded';
  }

  /** Asks the connection to leave, in the way of the protocol that it speaks by now, and notes any movement. */
  attend(now: number): Kind {
    const kind = this.#identify();
    const session = kind === 'http2' && http2SessionOf(this.#top);
    if (session) {
      letClientCloseFirst(this.#top, session);
      const idleTimeoutMs = this.#idleTimeoutMs;
      this.#sendGoawayNow ??= sendGoaway(
        session,
        goawayPauseMs(idleTimeoutMs),
        idleTimeoutMs ?? USUAL_IDLE_MS,
      );
    }
    if (kind === 'http1') beginClosing(this.#top);
    if (kind === 'other' && this.#idleTimeoutMs !== undefined)
      this.#turns ??= new Turns(this.#raw, this.#top);
    const bytesMoved = this.#raw.bytesRead + bytesDispatchedBy(this.#raw);
    if (bytesMoved !== this.#bytesMoved) this.#noteWork(now);
    this.#bytesMoved = bytesMoved;
    return kind;
  }

  closeIfIdle(now: number): void {
    const kind = this.attend(now);
    if (kind !== 'http1' && kind !== 'over' && kind !== 'other') return;
    const hasSpoken = this.#top.bytesRead > 0;
    const quiet = kind === 'over' ? kind : kind === 'http1' && hasSpoken ? 'betweenRequests' : 'unknown';
    const limitMs = quietLimitMs(quiet, this.#idleTimeoutMs);
    if (limitMs === Infinity) return;
    const isDue = now - this.#quietSince >= limitMs;
    // The kernel is asked until its queues are empty, and once more at the end.
    if (this.#isFlushed && !isDue) return;
    if (this.#hasWorkInNode(kind)) return this.#noteWork(now);
    // A client that has had its last response is about to close, so there is no need to ask early.
    if (!isDue && kind === 'over') return;
    if (this.#hasWorkInKernel(kind)) return this.#noteWork(now);
    this.#isFlushed = true;
    if (!isDue) return;
    if (kind === 'http1') void this.#closeGently();
    else if (kind === 'over' ? !this.#gentleClose : this.#isIdleInOtherProtocol(limitMs)) this.#destroy();
  }

  /**
   * Lets no further HTTP request reach the program. A connection that is working ends with the responses that are under
   * way. For one that is not, this returns a promise of its close.
   */
  cutOff(now: number): Promise<void> | undefined {
    const kind = this.attend(now);
    this.#sendGoawayNow?.();
    if (this.#isDone(kind)) return this.#closeGently();
    if (kind !== 'http1') return undefined;
    if (this.#top.bytesRead === 0) this.force(true);
    else beginClosing(this.#top).cutOff();
    return undefined;
  }

  force(isAbrupt: boolean): void {
    if (this.isClosed || (this.#gentleClose && !isAbrupt)) return;
    const kind = this.#identify();
    if (!this.#isDone(kind)) this.#raw[WAS_FORCED] = true;
    else if (kind === 'http1' && !isAbrupt) return void this.#closeGently();
    this.#destroy();
  }

  /** Whether it speaks HTTP, and has had an answer to each of its requests. */
  #isDone(kind: Kind): boolean {
    const session = kind === 'http2' && http2SessionOf(this.#top);
    const hasAnswered = session
      ? !hasOpenStreams(session)
      : kind === 'over' || (kind === 'http1' && this.#top.bytesRead > 0);
    return hasAnswered && !this.#hasWorkInNode(kind) && !this.#hasWorkInKernel(kind);
  }

  /** Ends only the server's side at first, so that a request which crosses the close is seen, and counted. */
  #closeGently(): Promise<void> {
    return (this.#gentleClose ??= new Promise((resolve) => {
      if (this.#identify() === 'http1') beginClosing(this.#top).cutOff();
      const wait = afterRunning(CROSSING_MS, () => this.force(true));
      this.#raw.once('close', () => (wait.stop(), resolve()));
    }));
  }

  #isIdleInOtherProtocol(limitMs: number): boolean {
    if (this.#turns?.mayAwaitServer !== false) return false;
    // Bytes can also move through the descriptor without Node's knowledge.
    if ((lastTrafficOf(this.#raw)?.quietMs ?? Infinity) < limitMs) return false;
    // Otherwise it may well be one of theirs, in the middle of its work.
    return tlsProbe.passes() && http2Probe.passes();
  }

  /** A connection can change its kind at any time, by a handshake, an upgrade, a relay or a hand-over. */
  #identify(): Kind {
    const top = topSocketOf(this.#top);
    if (top !== this.#top) [this.#top, this.#turns] = [top, undefined];
    if (isTakenOver(top)) return 'relayed';
    if (closingOf(top)?.isOver || isSessionOver(top)) return 'over';
    if (hidesTls(top) || !http1Probe.passes()) return 'hidden';
    const parser = parserOf(top);
    if (parser !== undefined) return parser ? 'http1' : 'upgraded';
    // A GOAWAY to a client that has not spoken yet would refuse its first request.
    return top.bytesRead > 0 && http2SessionOf(top) ? 'http2' : 'other';
  }

  #noteWork(now: number): void {
    this.#quietSince = now;
    this.#isFlushed = false;
  }

  #hasWorkInNode(kind: Kind): boolean {
    const top = this.#top;
    if (top.writableLength > 0 || top.readableLength > 0) return true;
    return kind === 'http1' && isInExchange(top);
  }

  #hasWorkInKernel(kind: Kind): boolean {
    const isKnownEmpty =
      kind !== 'other' && isReading(this.#top) && bytesDispatchedBy(this.#raw) <= NEVER_HELD_BYTES;
    return !isKnownEmpty && kernelHoldsBytes(this.#top);
  }

  #destroy(): void {
    this.#top.destroy();
    this.#raw.destroy();
  }
}
