/** One of Node's sockets, from its accept until the gate has decided on it. */
import { AsyncResource } from 'node:async_hooks';
import type { Socket } from 'node:net';
import { borrowFromNode } from '../../native/node/borrow.js';
import { isReading } from '../../native/node/http/traffic.js';
import { applyPreamble, discountBytesRead, divertReads, type Preamble } from '../../native/node/preamble.js';
import { isTcp } from '../../native/node/take-over.js';
import { setRealTimeout } from '../../native/readiness/timers.js';
import type { SocketRef } from '../../native/socket-ref.js';
import type { Backoff } from '../../platforms/base/backoff.js';
import { firstBytesOf } from '../sockets/first-bytes.js';
import { pollDelays } from '../sockets/waits.js';
import type { FirstBytes, GatedConnection, GateListener } from '../sockets/worker-link.js';

const NOTHING: Buffer = Buffer.alloc(0);

export class NodeConnection implements GatedConnection {
  readonly socket: Socket;
  readonly peer: GatedConnection['peer'];
  readonly #onAdmitted: () => void;
  /** What Node has taken from the kernel, and the gate has not. */
  #unread = NOTHING;
  #hasEnded = false;
  #listener: GateListener | undefined;
  /** The program's handlers run in the async context that they would have had without the wait. */
  #context: AsyncResource | undefined;

  constructor(socket: Socket, onAdmitted: () => void) {
    this.socket = socket;
    this.#onAdmitted = onAdmitted;
    const { remoteAddress: address, remotePort: port = 0 } = socket;
    this.peer = isTcp(socket) ? (address === undefined ? undefined : { address, port }) : '';
  }

  peek(count: number): Buffer | undefined {
    const { socket } = this;
    // A socket that is handed on from elsewhere may have been read already.
    if (this.#unread.length === 0 && socket.readableLength > 0)
      this.#unread = socket.read(socket.readableLength) as Buffer;
    if (this.#unread.length > 0 || this.#hasEnded) return this.#unread;
    return this.#isPaused ? this.#inKernel().peek(count) : undefined;
  }

  take(count: number): number {
    if (this.#unread.length === 0) return this.#inKernel().take(count);
    this.#unread = this.#unread.subarray(count);
    return count;
  }

  watch(listener: GateListener): void {
    this.#listener = listener;
    this.#context = new AsyncResource('PROXYHEADER');
    divertReads(this.socket.on('error', this.#onClosed).on('close', this.#onClosed), (chunk) => {
      if (!chunk) this.#hasEnded = true;
      else this.#unread = this.#unread.length > 0 ? Buffer.concat([this.#unread, chunk]) : chunk;
      listener.onReadable();
    });
    if (this.#isPaused) this.#poll(pollDelays());
  }

  admit(preamble?: Preamble): void {
    const { socket } = this;
    if (this.#listener)
      divertReads(socket.off('error', this.#onClosed).off('close', this.#onClosed), undefined);
    this.#listener = undefined;
    if (preamble) {
      applyPreamble(socket, preamble);
      discountBytesRead(socket, socket.bytesRead - socket.readableLength - this.#unread.length);
      if (this.#unread.length > 0) socket.unshift(this.#unread);
    }
    if (this.#context) this.#context.runInAsyncScope(this.#onAdmitted);
    else this.#onAdmitted();
  }

  /** The `'error'` listener stays, for an error that Node has yet to emit. */
  close(): void {
    this.socket.destroy();
  }

  readonly #onClosed = (cause: unknown): void =>
    this.#listener?.onClosed(cause instanceof Error ? cause : undefined);

  /** `pauseOnConnect` keeps Node from reading. The program may send the socket to a child, so its payload stays in the kernel. */
  get #isPaused(): boolean {
    return !isReading(this.socket) && !this.socket.destroyed;
  }

  #inKernel(): FirstBytes {
    return firstBytesOf(() => (borrowFromNode(this.socket) as SocketRef).fd);
  }

  /** Node has no event for a socket that it does not read. */
  #poll(delays: Backoff): void {
    if (!this.#listener || !this.#isPaused) return;
    setRealTimeout(() => (this.#listener?.onReadable(), this.#poll(delays)), delays.next());
  }
}
