/** One running relay: its two ends, its two flows, and the ways in which it can end. */
import { setRealImmediate } from '../../../native/readiness/timers.js';
import { errors } from '../../../native/system.js';
import { hasCode } from '../../../platforms/base/socket.js';
import type { TcpInfo } from '../../../platforms/bindings/tcp-info.js';
import { abortError, cancellable, onAbort, type WaitOptions } from '../../sockets/cancellation.js';
import { Detachment } from './detachment.js';
import { type End, type EndListener, tcpOptionOf } from './end.js';
import { Flow } from './flow.js';
import { IdleTimer } from './idle-timer.js';
import { LastWords } from './last-words.js';
import type { RelayOptions } from './options.js';
import { type RelayCounts, type RelayError, type RelaySide, type Report, withReport } from './running.js';

export type EndMaker = (listener: EndListener) => End;

/** A side has reset, and the relay lives on only to deliver what that side sent before. */
interface Reset {
  readonly end: End;
  readonly error: unknown;
  readonly lastWords: LastWords;
}

export class Session implements EndListener {
  readonly running: Report;
  readonly #client: End;
  readonly #upstream: End;
  readonly #sending: Flow;
  readonly #receiving: Flow;
  #resolve!: (counts: RelayCounts) => void;
  #reject!: (error: unknown) => void;
  #isOver = false;
  #keepsTcpInfo = false;
  #halfCloseTimeoutMs: number | undefined;
  #stopListening: (() => void) | undefined;
  #timer: NodeJS.Timeout | undefined;
  #halfCloseTimer: NodeJS.Timeout | undefined;
  #idleTimer: IdleTimer | undefined;
  #reset: Reset | undefined;
  #detachment: Detachment | undefined;
  /** Settles the `detach` that is in progress. */
  #onDetached: ((isStillOpen: boolean) => void) | undefined;

  constructor(makeClient: EndMaker, makeUpstream: EndMaker) {
    this.#client = makeClient(this);
    this.#upstream = makeUpstream(this);
    this.#sending = new Flow(this.#client, this.#upstream);
    this.#receiving = new Flow(this.#upstream, this.#client);
    const counts = new Promise<RelayCounts>((resolve, reject) => {
      this.#resolve = resolve;
      this.#reject = reject;
    });
    this.running = withReport(counts, this.#detach.bind(this));
  }

  start({ signal, timeoutMs, idleTimeoutMs, halfCloseTimeoutMs, tcpInfo = false }: RelayOptions): void {
    this.#keepsTcpInfo = tcpInfo;
    this.#halfCloseTimeoutMs = halfCloseTimeoutMs;
    if (signal?.aborted) return this.#giveUp(abortError(signal));
    if (signal) this.#listenTo(signal);
    if (timeoutMs !== undefined) this.#timer = this.#timeOutAfter('timeoutMs', timeoutMs, 'timed out after');
    if (idleTimeoutMs !== undefined) this.#watchIdleness(idleTimeoutMs);
    if (!this.#takeOver(this.#sending) || !this.#takeOver(this.#receiving)) return;
    if (!this.#pump(this.#sending)) return;
    // An upstream has seldom spoken yet, and a descriptor's watch tells when it has.
    if ((this.#receiving.holdsBytes || this.#upstream.directFd < 0) && !this.#pump(this.#receiving)) return;
    this.#carryOn();
  }

  onReady(end: End, readable: boolean, writable: boolean): void {
    if (this.#isOver) return;
    if (this.#reset) return this.#reset.lastWords.carryOn();
    const outOf = end === this.#client ? this.#sending : this.#receiving;
    const into = end === this.#client ? this.#receiving : this.#sending;
    if (readable && !(outOf.needsInput ? this.#pump(outOf) : this.#check(end))) return;
    if (writable && into.needsRoom && !this.#pump(into)) return;
    this.#carryOn();
  }

  onFailure(end: End, error: unknown): void {
    if (this.#isOver || this.#reset?.end === end) return;
    if (this.#reset) return this.#fail(error, true);
    this.#blame(end, error);
    if (!hasCode(error, 'ECONNRESET', 'ECONNABORTED', 'EPIPE')) return this.#fail(error, true);
    // The failed socket may be closed by the time that the relay ends.
    this.#noteTcpInfo();
    const [flow, sink] =
      end === this.#client ? [this.#sending, this.#upstream] : [this.#receiving, this.#client];
    const lastWords = new LastWords(flow, sink, () => this.#fail(error, true));
    this.#reset = { end, error, lastWords };
    this.#detachment?.stop();
    end.ignore();
    lastWords.carryOn();
  }

  onClosed(end: End): void {
    if (this.#isOver) return;
    if (end.isCutByDrain)
      return this.#giveUp(errors().refusal('EBADF', 'relay', 'a drain has ended the relay'));
    const error = errors().refusal('EBADF', 'relay', 'one of the sockets was closed during the relay');
    this.#blame(end, error);
    this.#giveUp(error);
  }

  #listenTo(signal: AbortSignal): void {
    this.#stopListening = onAbort(signal, () => this.#giveUp(abortError(signal)));
  }

  #watchIdleness(ms: number): void {
    const onIdle = (): void => this.#timeOut('idleTimeoutMs', ms, 'no byte has passed for');
    this.#idleTimer = new IdleTimer(ms, [this.#client, this.#upstream], onIdle);
  }

  /** The sockets decide whether the process stays alive. */
  #timeOutAfter(limit: RelayError['limit'], ms: number, what: string): NodeJS.Timeout {
    return setTimeout(() => this.#timeOut(limit, ms, what), ms).unref();
  }

  #timeOut(limit: RelayError['limit'], ms: number, what: string): void {
    this.#giveUp(Object.assign(errors().refusal('ETIMEDOUT', 'relay', `${what} ${ms} ms`), { limit }));
  }

  // Each of the next three steps returns whether the relay goes on as before.

  #takeOver(flow: Flow): boolean {
    try {
      flow.start();
      return true;
    } catch (error) {
      this.#blame(flow.lastCalled, error);
      this.#fail(error, true);
      return false;
    }
  }

  #pump(flow: Flow): boolean {
    try {
      if (flow.pump()) this.#idleTimer?.noteMovement();
    } catch (error) {
      this.onFailure(flow.lastCalled, error);
    }
    if (this.#isOver || this.#reset) return false;
    if (flow.hasSourceEnded && !this.running.endedBy) this.#onHalfClosed(flow);
    return true;
  }

  #check(end: End): boolean {
    try {
      end.checkFailure();
      return true;
    } catch (error) {
      this.onFailure(end, error);
      return false;
    }
  }

  #onHalfClosed(flow: Flow): void {
    const side = (this.running.endedBy = flow === this.#sending ? 'client' : 'upstream');
    const ms = this.#halfCloseTimeoutMs;
    if (ms !== undefined)
      this.#halfCloseTimer = this.#timeOutAfter('halfCloseTimeoutMs', ms, `half-closed by the ${side} for`);
  }

  #carryOn(): void {
    const sending = this.#sending;
    const receiving = this.#receiving;
    if (this.#detachment && !this.#windDown(this.#detachment)) return;
    if (sending.isDone && receiving.isDone) return this.#finish();
    this.#publishCounts();
    let end = this.#client;
    try {
      end.want(sending.needsInput, receiving.needsRoom);
      (end = this.#upstream).want(receiving.needsInput, sending.needsRoom);
    } catch (error) {
      this.onFailure(end, error);
    }
  }

  #detach(options?: WaitOptions): Promise<boolean> {
    return cancellable(options, 'detach', (cancellation) => {
      if (this.#isOver) return false;
      // Two callers would both take the sockets for their own.
      if (this.#onDetached)
        throw errors().refusal('EALREADY', 'detach', 'the relay is being detached already');
      return new Promise<boolean>((resolve, reject) => {
        this.#onDetached = resolve;
        this.#detachment = new Detachment([this.#sending, this.#receiving], {
          pump: (flow) => this.#pump(flow),
          carryOn: () => this.#carryOn(),
        });
        cancellation.onCancel((error) => {
          this.#callOffDetaching();
          reject(error);
        });
        if (!this.#reset) this.#carryOn();
      });
    });
  }

  /** Returns whether the relay goes on for now. */
  #windDown(detachment: Detachment): boolean {
    if (!detachment.advance()) return false;
    // Node's streams have ticks pending, in which they could begin to read again.
    if (detachment.isAtRest()) setRealImmediate(() => this.#giveBack());
    return true;
  }

  #callOffDetaching(): void {
    this.#detachment?.stop();
    this.#detachment = this.#onDetached = undefined;
    if (this.#isOver || this.#reset) return;
    this.#sending.resume();
    this.#receiving.resume();
    if (this.#pump(this.#sending) && this.#pump(this.#receiving)) this.#carryOn();
  }

  #giveBack(): void {
    if (this.#isOver || this.#reset || !this.#detachment?.isAtRest()) return;
    this.#stop(true);
    this.#client.giveBack();
    this.#upstream.giveBack();
    this.#resolveWithCounts();
  }

  #finish(): void {
    this.#close(false);
    this.#resolveWithCounts();
  }

  #resolveWithCounts(): void {
    this.#resolve({ sent: this.#sending.count, received: this.#receiving.count });
  }

  #publishCounts(): void {
    this.running.sent = this.#sending.count;
    this.running.received = this.#receiving.count;
  }

  #blame(end: End, error: unknown): void {
    const side: RelaySide = end === this.#client ? 'client' : 'upstream';
    this.running.endedBy ??= side;
    // The error may be the user's own, and frozen.
    if (typeof error === 'object' && error !== null) Reflect.set(error, 'side', side);
  }

  #noteTcpInfo(): void {
    if (!this.#keepsTcpInfo) return;
    const infoOf = (end: End): TcpInfo | undefined => tcpOptionOf(end, 'tcpInfo') as TcpInfo | undefined;
    const client = infoOf(this.#client) ?? this.running.tcpInfo?.client;
    const upstream = infoOf(this.#upstream) ?? this.running.tcpInfo?.upstream;
    this.running.tcpInfo = { client, upstream };
  }

  /** If bytes are dropped, a reset keeps the peers from taking what they got for the whole. */
  #giveUp(error: Error): void {
    this.#fail(error, this.#sending.holdsBytes || this.#receiving.holdsBytes);
  }

  /** After a side's reset, that is what the relay reports and passes on, whatever ends it. */
  #fail(error: unknown, withReset: boolean): void {
    if (this.#isOver) return;
    this.#close(withReset || this.#reset !== undefined);
    this.#reject(this.#reset?.error ?? error);
  }

  #close(withReset: boolean): void {
    this.#stop(false);
    this.#sending.discard();
    this.#receiving.discard();
    this.#client.close(withReset);
    this.#upstream.close(withReset);
  }

  #stop(isStillOpen: boolean): void {
    this.#isOver = true;
    this.#stopListening?.();
    clearTimeout(this.#timer);
    clearTimeout(this.#halfCloseTimer);
    this.#idleTimer?.stop();
    this.#reset?.lastWords.stop();
    this.#detachment?.stop();
    this.#publishCounts();
    this.#noteTcpInfo();
    this.#onDetached?.(isStillOpen);
  }
}
