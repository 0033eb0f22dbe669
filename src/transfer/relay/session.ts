/** One running relay: its two ends, its two flows, and the ways in which it can end. */
import { errors } from '../../../native/system.js';
import { abortError, onAbort } from '../../sockets/cancellation.js';
import type { End, EndListener } from './end.js';
import { Flow } from './flow.js';

/** The bytes that a relay has passed on. */
export interface RelayCounts {
  /** From the client to the upstream. */
  readonly sent: number;
  /** From the upstream to the client. */
  readonly received: number;
}

/** The promise of a relay's final counts, which also shows the counts so far. */
export interface RunningRelay extends Promise<RelayCounts>, RelayCounts {}

export interface Limits {
  readonly signal?: AbortSignal | undefined;
  readonly timeoutMs?: number | undefined;
  readonly idleTimeoutMs?: number | undefined;
}

export type EndMaker = (listener: EndListener) => End;

export function withCounts(
  promise: Promise<RelayCounts>,
): Promise<RelayCounts> & { sent: number; received: number } {
  const running = promise as ReturnType<typeof withCounts>;
  running.sent = running.received = 0;
  return running;
}

export class Session implements EndListener {
  readonly running: ReturnType<typeof withCounts>;
  readonly #client: End;
  readonly #upstream: End;
  readonly #sending: Flow;
  readonly #receiving: Flow;
  #resolve!: (counts: RelayCounts) => void;
  #reject!: (error: unknown) => void;
  #isOver = false;
  #stopListening: (() => void) | undefined;
  #timer: NodeJS.Timeout | undefined;
  #idleTimer: NodeJS.Timeout | undefined;

  constructor(makeClient: EndMaker, makeUpstream: EndMaker) {
    this.#client = makeClient(this);
    this.#upstream = makeUpstream(this);
    this.#sending = new Flow(this.#client, this.#upstream);
    this.#receiving = new Flow(this.#upstream, this.#client);
    this.running = withCounts(
      new Promise((resolve, reject) => {
        this.#resolve = resolve;
        this.#reject = reject;
      }),
    );
  }

  start({ signal, timeoutMs, idleTimeoutMs }: Limits): void {
    if (signal?.aborted) return this.#giveUp(abortError(signal));
    if (signal) this.#listenTo(signal);
    if (timeoutMs !== undefined) this.#timer = this.#timeOut(timeoutMs, 'timed out after');
    if (idleTimeoutMs !== undefined) this.#idleTimer = this.#timeOut(idleTimeoutMs, 'no byte has passed for');
    try {
      this.#sending.start();
      this.#receiving.start();
      this.#pump(this.#sending);
      // An upstream has seldom spoken yet, and a descriptor's watch tells when it has.
      if (this.#receiving.holdsBytes || this.#upstream.directFd < 0) this.#pump(this.#receiving);
      this.#carryOn();
    } catch (error) {
      this.onFailure(error);
    }
  }

  onReady(end: End, readable: boolean, writable: boolean): void {
    if (this.#isOver) return;
    const outOf = end === this.#client ? this.#sending : this.#receiving;
    const into = end === this.#client ? this.#receiving : this.#sending;
    try {
      if (readable && outOf.needsInput) this.#pump(outOf);
      else if (readable) end.checkFailure();
      if (writable && into.needsRoom) this.#pump(into);
      this.#carryOn();
    } catch (error) {
      this.onFailure(error);
    }
  }

  onFailure(error: unknown): void {
    if (this.#close(true)) this.#reject(error);
  }

  onClosed(): void {
    this.#giveUp(errors().refusal('EBADF', 'relay', 'one of the sockets was closed during the relay'));
  }

  #listenTo(signal: AbortSignal): void {
    this.#stopListening = onAbort(signal, () => this.#giveUp(abortError(signal)));
  }

  /** The sockets decide whether the process stays alive. */
  #timeOut(ms: number, what: string): NodeJS.Timeout {
    return setTimeout(
      () => this.#giveUp(errors().refusal('ETIMEDOUT', 'relay', `${what} ${ms} ms`)),
      ms,
    ).unref();
  }

  #pump(flow: Flow): void {
    if (flow.pump()) this.#idleTimer?.refresh();
  }

  #publishCounts(): void {
    this.running.sent = this.#sending.count;
    this.running.received = this.#receiving.count;
  }

  #carryOn(): void {
    const sending = this.#sending;
    const receiving = this.#receiving;
    if (sending.isDone && receiving.isDone) {
      if (this.#close(false)) this.#resolve({ sent: sending.count, received: receiving.count });
      return;
    }
    this.#publishCounts();
    this.#client.want(sending.needsInput, receiving.needsRoom);
    this.#upstream.want(receiving.needsInput, sending.needsRoom);
  }

  /** If bytes are dropped, a reset keeps the peers from taking what they got for the whole. */
  #giveUp(error: Error): void {
    if (this.#close(this.#sending.holdsBytes || this.#receiving.holdsBytes)) this.#reject(error);
  }

  /** Returns false if the relay was over already. */
  #close(withReset: boolean): boolean {
    if (this.#isOver) return false;
    this.#isOver = true;
    this.#stopListening?.();
    clearTimeout(this.#timer);
    clearTimeout(this.#idleTimer);
    this.#publishCounts();
    this.#sending.discard();
    this.#receiving.discard();
    this.#client.close(withReset);
    this.#upstream.close(withReset);
    return true;
  }
}
