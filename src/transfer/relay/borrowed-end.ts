import type { Socket } from 'node:net';
import type { Kernel } from '../../../native/kernel.js';
import { borrowFromNode } from '../../../native/node/borrow.js';
import { handBack, isTcp, keepsAlive, readStopProbe, stopReading } from '../../../native/node/take-over.js';
import { onRealNextTick } from '../../../native/readiness/timers.js';
import type { SocketRef } from '../../../native/socket-ref.js';
import { kernel } from '../../../native/system.js';
import { DescriptorEnd } from './descriptor-end.js';
import type { EndListener } from './end.js';
import { closeSocket, isCutByDrain, moveIn } from './node-socket.js';

/** Whether we can read and write the socket's descriptor ourselves. A `net.Socket` may also stand for a pipe. */
export function canBorrow(socket: Socket): boolean {
  if (!kernel().watch || !kernel().watchBorrowed || 'encrypted' in socket || !readStopProbe.passes())
    return false;
  try {
    return isTcp(socket) || borrowFromNode(socket)?.type === 'stream';
  } catch {
    return false;
  }
}

/** A `net.Socket` whose descriptor Node keeps, but no longer reads. */
export class BorrowedEnd extends DescriptorEnd {
  readonly #socket: Socket;
  #isFlushed = false;

  constructor(socket: Socket, listener: EndListener) {
    super(listener);
    this.#socket = socket;
  }

  get isCutByDrain(): boolean {
    return isCutByDrain(this.#socket);
  }

  start(): Uint8Array | undefined {
    const buffered = moveIn(this.#socket, this);
    if (this.#socket.connecting) this.#socket.once('connect', () => this.#onConnect());
    else this.#open();
    return buffered;
  }

  giveBack(): void {
    this.stopWatching();
    handBack(this.#socket);
  }

  close(withReset: boolean): void {
    this.stopWatching();
    closeSocket(this.#socket, withReset);
  }

  protected get drivesFlush(): boolean {
    return false;
  }

  protected isFlushed(): boolean {
    return this.#isFlushed;
  }

  #onConnect(): void {
    // A tick later, so that what the user's own 'connect' listeners write goes first.
    onRealNextTick(() => {
      if (this.#socket.destroyed) return;
      try {
        this.#open();
      } catch (error) {
        this.listener.onFailure(this, error);
      }
      this.listener.onReady(this, false, true);
    });
  }

  #open(): void {
    const socket = this.#socket;
    stopReading(socket);
    // Node no longer sees the traffic, so its timer would call a busy socket idle.
    if (socket.timeout) socket.setTimeout(0);
    const watch = kernel().watchBorrowed as NonNullable<Kernel['watchBorrowed']>;
    this.open(borrowFromNode(socket) as SocketRef, watch, keepsAlive(socket));
    if (socket.writableLength === 0) this.#isFlushed = true;
    else if (socket.writableEnded) socket.once('finish', () => this.#onFlushed());
    else socket.write(Buffer.alloc(0), (error) => error ?? this.#onFlushed());
  }

  #onFlushed(): void {
    this.#isFlushed = true;
    this.listener.onReady(this, false, true);
  }
}
