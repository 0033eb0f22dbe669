import { Socket } from 'node:net';
import type { Duplex } from 'node:stream';
import { borrowFromNode } from '../../../native/node/borrow.js';
import {
  allowReading,
  handBack,
  hasReadToEnd,
  isHandshaking,
  isTcp,
  readStopProbe,
  readThroughStream,
  stopReading,
  takeBuffered,
  type Tenant,
} from '../../../native/node/take-over.js';
import { onRealNextTick, setRealImmediate } from '../../../native/readiness/timers.js';
import type { SocketRef } from '../../../native/socket-ref.js';
import { hasCode } from '../../../platforms/base/socket.js';
import { type End, type EndListener, keep, resetError, throwPendingError } from './end.js';
import { closeSocket, isCutByDrain, moveIn } from './node-socket.js';

/** A stream may make its bytes as fast as they are read, so a read has to stop somewhere. */
const MOST_BYTES_PER_READ = 256 * 1024;

/** An end that is copied through its stream: any `Duplex`, a TLS socket, or a socket whose descriptor we cannot watch. */
export class StreamEnd implements End, Tenant {
  readonly directFd = -1;
  readonly #socket: Duplex;
  /** The same stream, if it is a `net.Socket`. */
  readonly #netSocket: Socket | undefined;
  readonly #listener: EndListener;
  readonly #onReadable = (): void => this.#listener.onReady(this, true, false);
  readonly #onWritable = (): void => this.#listener.onReady(this, false, true);
  #isOpen = false;
  #isFlushing = false;

  constructor(socket: Duplex, listener: EndListener) {
    this.#netSocket = socket instanceof Socket ? socket : undefined;
    this.#socket = socket;
    this.#listener = listener;
  }

  get queuedBytes(): number {
    return this.#socket.writableLength;
  }

  borrow(): SocketRef | undefined {
    return borrowFromNode(this.#netSocket);
  }

  get isCutByDrain(): boolean {
    return isCutByDrain(this.#socket);
  }

  start(): Uint8Array | undefined {
    const socket = this.#socket;
    const buffered = moveIn(socket, this);
    const netSocket = this.#netSocket;
    if (netSocket) readThroughStream(netSocket);
    this.#listen('on');
    // Ending a TLS socket during its handshake would break that off.
    const opening = netSocket && (isHandshaking(netSocket) ? 'secure' : netSocket.connecting && 'connect');
    if (opening) socket.once(opening, () => onRealNextTick(() => (this.#open(), this.#onWritable())));
    else this.#open();
    return buffered;
  }

  read(): Uint8Array | null | undefined {
    const socket = this.#socket;
    if (socket.readableEnded) {
      this.checkFailure();
      return null;
    }
    // Later releases of Node give one chunk at a time.
    const chunks: Buffer[] = [];
    let length = 0;
    for (
      let chunk;
      length < MOST_BYTES_PER_READ && (chunk = socket.read() as Buffer | null);
      length += chunk.length
    )
      chunks.push(chunk);
    // No event need come for what is left.
    if (length >= MOST_BYTES_PER_READ) setRealImmediate(this.#onReadable);
    return chunks.length > 1 ? Buffer.concat(chunks) : chunks[0];
  }

  write(bytes: Uint8Array): number {
    if (!this.#isOpen || this.#socket.writableNeedDrain) return 0;
    this.#socket.write(keep(bytes));
    return bytes.length;
  }

  finish(): boolean {
    if (this.#isOpen && !this.#socket.writableEnded) this.#socket.end();
    return this.#socket.writableFinished || (this.#socket.writableEnded && this.#socket.destroyed);
  }

  /** Node reports most failures itself, but libuv can take a reset that follows data for the stream's end. */
  checkFailure(): void {
    if (this.#isOpen && this.#netSocket && isTcp(this.#netSocket)) this.#throwIfReset();
  }

  /** A stream's events come whether or not they are wanted. */
  want(): void {}
  ignore(): void {}
  onRefChange(): void {}

  suspend(): Uint8Array | undefined {
    // Bun and Deno go on reading. What they read stays in the stream, where the next relay finds it.
    if (this.#netSocket && this.#isOpen && readStopProbe.passes()) stopReading(this.#netSocket);
    // Another kind of stream would answer each read with more, so it keeps what it has.
    const buffered = this.#netSocket && takeBuffered(this.#netSocket);
    if (hasReadToEnd(this.#socket)) this.#socket.read(0);
    return buffered;
  }

  resume(): void {
    if (this.#netSocket) allowReading(this.#netSocket);
    this.#socket.read(0);
  }

  isAtRest(): boolean {
    const socket = this.#socket;
    // An 'end' that came after the relay had left could make Node close the socket.
    const isEndDue =
      hasReadToEnd(socket) && !socket.readableEnded && (this.#netSocket || socket.readableLength === 0);
    if (!this.#isOpen || isEndDue) return false;
    if (socket.writableEnded) return socket.writableFinished;
    if (socket.writableLength === 0) return !this.#isFlushing;
    // 'drain' follows only a write that filled the buffer.
    if (!this.#isFlushing) {
      this.#isFlushing = true;
      socket.write(Buffer.alloc(0), () => ((this.#isFlushing = false), this.#onWritable()));
    }
    return false;
  }

  giveBack(): void {
    this.#listen('off');
    handBack(this.#socket);
  }

  onClosing(error?: Error): void {
    const socket = this.#socket;
    // An HTTP/2 stream that its peer cancels has no error, and one that has ended both ways closes itself.
    const failure = error ?? ((socket as { rstCode?: number }).rstCode ? resetError() : undefined);
    if (failure) this.#listener.onFailure(this, failure);
    else if (this.#netSocket || !socket.readableEnded || !socket.writableEnded) this.#listener.onClosed(this);
    else onRealNextTick(() => this.#listener.onReady(this, true, true));
  }

  close(withReset: boolean): void {
    closeSocket(this.#socket, withReset);
  }

  #listen(how: 'on' | 'off'): void {
    for (const event of ['readable', 'end']) this.#socket[how](event, this.#onReadable);
    for (const event of ['drain', 'finish']) this.#socket[how](event, this.#onWritable);
  }

  #open(): void {
    this.#isOpen = true;
    // As on the other path, where Node does not see the traffic.
    if (this.#netSocket?.timeout) this.#netSocket.setTimeout(0);
  }

  #throwIfReset(): void {
    try {
      const ref = this.borrow();
      if (!ref) return;
      throwPendingError(ref);
      // TLS swallows the error of a write of its own. A true half-close would have left the socket connected.
      if (!this.#socket.writableEnded && ref.remoteAddress() === undefined) throw resetError();
    } catch (error) {
      // Any other error is of a runtime that hides its descriptors.
      if (hasCode(error, 'ECONNRESET', 'ECONNABORTED')) throw error;
    }
  }
}
