import type { ReadinessListener, Watch } from '../../../native/kernel.js';
import type { Tenant } from '../../../native/node/take-over.js';
import type { SocketRef } from '../../../native/socket-ref.js';
import { kernel } from '../../../native/system.js';
import { hasCode } from '../../../platforms/base/socket.js';
import { type End, type EndListener, sharedBuffer, throwPendingError } from './end.js';

/** An end that is read and written by system calls of our own. It is neither readable nor writable until `open`. */
export abstract class DescriptorEnd implements End, Tenant {
  protected readonly listener: EndListener;
  #socket: SocketRef | undefined;
  #watch: Watch | undefined;

  constructor(listener: EndListener) {
    this.listener = listener;
  }

  abstract get isCutByDrain(): boolean;
  abstract start(): Uint8Array | undefined;
  abstract giveBack(): void;
  abstract close(withReset: boolean): void;
  /** Whether all that the socket's user had queued for writing is with the kernel. */
  protected abstract isFlushed(): boolean;
  /** Whether the user's queued writes go on only when we find the socket writable. */
  protected abstract get drivesFlush(): boolean;

  get directFd(): number {
    return this.#socket && this.isFlushed() ? this.#socket.fd : -1;
  }

  get queuedBytes(): number {
    return 0;
  }

  borrow(): SocketRef | undefined {
    return this.#socket;
  }

  read(): Uint8Array | null | undefined {
    const buffer = sharedBuffer();
    const length = this.#socket && kernel().receive(this.#socket.fd, buffer);
    if (length === undefined) return undefined;
    return length === 0 ? null : buffer.subarray(0, length);
  }

  write(bytes: Uint8Array): number {
    return this.#socket && this.isFlushed() ? (kernel().send(this.#socket.readyToSend().fd, bytes) ?? 0) : 0;
  }

  finish(): boolean {
    if (!this.#socket || !this.isFlushed()) return false;
    try {
      kernel().shutdown(this.#socket.fd, 'write');
    } catch (error) {
      if (!hasCode(error, 'ENOTCONN')) throw error;
      // The connection is over: by a reset, or because its user had ended it before.
      this.checkFailure();
    }
    return true;
  }

  checkFailure(): void {
    if (this.#socket) throwPendingError(this.#socket);
  }

  want(readable: boolean, writable: boolean): void {
    this.#watch?.want(readable, this.isFlushed() ? writable : this.drivesFlush, true);
  }

  ignore(): void {
    this.#watch?.want(false, false);
  }

  /** Only the relay reads this end. */
  suspend(): undefined {}
  resume(): void {}

  isAtRest(): boolean {
    return this.directFd >= 0;
  }

  onClosing(error?: Error): void {
    if (error) this.listener.onFailure(this, error);
    else this.listener.onClosed(this);
    // The relay may go on for the other end's sake.
    this.stopWatching();
  }

  onRefChange(keepsAlive: boolean): void {
    this.#watch?.setRef(keepsAlive);
  }

  protected open(
    socket: SocketRef,
    watch: (fd: number, listener: ReadinessListener) => Watch,
    keepsAlive: boolean,
  ): void {
    this.#watch = watch(socket.fd, (readable, writable) => this.listener.onReady(this, readable, writable));
    this.#watch.setRef(keepsAlive);
    this.#socket = socket;
  }

  /** Must come before the descriptor is closed. */
  protected stopWatching(): void {
    this.#watch?.close();
    this.#watch = this.#socket = undefined;
  }
}
