/** One of Node's sockets, from its accept until the gate has decided on it. */
import { AsyncResource } from 'node:async_hooks';
import type { Socket } from 'node:net';
import { borrowFromNode } from '../../native/node/borrow.js';
import { isReading } from '../../native/node/http/traffic.js';
import {
  adjustBytesRead,
  applyPreamble,
  divertReads,
  type Preamble,
  visibleDescriptorOf,
} from '../../native/node/preamble.js';
import { isTcp } from '../../native/node/take-over.js';
import { setRealTimeout } from '../../native/readiness/timers.js';
import { kernel } from '../../native/system.js';
import type { Backoff } from '../../platforms/base/backoff.js';
import { pollDelays } from '../sockets/waits.js';
import type { GatedConnection, GateListener } from '../sockets/worker-link.js';

const NOTHING: Buffer = Buffer.alloc(0);

export class NodeConnection implements GatedConnection {
  readonly socket: Socket;
  readonly peer: GatedConnection['peer'];
  #onAdmitted: () => void;
  /** What Node has taken from the kernel, and the gate has not. */
  #unread = NOTHING;
  #readDirectly = 0;
  #hasEnded = false;
  #stopWatching: (() => void) | undefined;

  constructor(socket: Socket, onAdmitted: () => void) {
    this.socket = socket;
    this.#onAdmitted = onAdmitted;
    const { remoteAddress: address, remotePort: port = 0 } = socket;
    this.peer = isTcp(socket) ? (address === undefined ? undefined : { address, port }) : '';
  }

  receive(buffer: Buffer, peeks: boolean): number | undefined {
    const { socket } = this;
    // A socket that is handed on from elsewhere may have been read already.
    if (this.#unread.length === 0 && socket.readableLength > 0)
      this.#unread = socket.read(socket.readableLength) as Buffer;
    if (this.#unread.length > 0) {
      const count = this.#unread.copy(buffer);
      if (!peeks) this.#unread = this.#unread.subarray(count);
      return count;
    }
    if (this.#hasEnded) return 0;
    const fd = this.#directDescriptor();
    const count = fd === undefined ? undefined : kernel().receive(fd, buffer, peeks);
    if (count && !peeks) this.#readDirectly += count;
    return count;
  }

  watch({ onReadable, onClosed }: GateListener): void {
    const { socket } = this;
    // A drain must see that a proxy which is half way has spoken.
    adjustBytesRead(socket, this.#readDirectly);
    // The program's handlers run in the async context that they would have had without the wait.
    const [context, onAdmitted] = [new AsyncResource('PROXYHEADER'), this.#onAdmitted];
    this.#onAdmitted = (): void => context.runInAsyncScope(onAdmitted);
    const onClose = (): void => onClosed();
    socket.on('error', onClosed).on('close', onClose);
    const stopDiverting = divertReads(socket, (chunk) => {
      if (!chunk) this.#hasEnded = true;
      else this.#unread = this.#unread.length > 0 ? Buffer.concat([this.#unread, chunk]) : chunk;
      onReadable();
    });
    this.#stopWatching = (): void => {
      this.#stopWatching = undefined;
      stopDiverting();
      socket.off('error', onClosed).off('close', onClose);
    };
    this.#poll(onReadable, pollDelays());
  }

  admit(preamble?: Preamble): void {
    const { socket } = this;
    this.#stopWatching?.();
    if (preamble) {
      applyPreamble(socket, preamble);
      adjustBytesRead(socket, socket.readableLength + this.#unread.length - socket.bytesRead);
      if (this.#unread.length > 0) socket.unshift(this.#unread);
    }
    this.#onAdmitted();
  }

  /** The `'error'` listener stays, for an error that Node has yet to emit. */
  close(): void {
    this.socket.destroy();
  }

  /**
   * `pauseOnConnect` keeps Node from reading, and the program may pass the socket to another process, so its payload
   * has to stay in the kernel. Any other socket is read here only at first, which spares it the way through its stream.
   */
  #directDescriptor(): number | undefined {
    const { socket } = this;
    if (socket.destroyed) return undefined;
    if (!isReading(socket)) return borrowFromNode(socket)?.fd;
    return this.#stopWatching || !isTcp(socket) ? undefined : visibleDescriptorOf(socket);
  }

  /** Node has no event for a socket that it does not read. */
  #poll(onReadable: () => void, delays: Backoff): void {
    if (!this.#stopWatching || this.socket.destroyed || isReading(this.socket)) return;
    setRealTimeout(() => (onReadable(), this.#poll(onReadable, delays)), delays.next());
  }
}
