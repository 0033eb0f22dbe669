import { MOST_VECTORS } from '../../native/kernel.js';
import type { SocketRef } from '../../native/socket-ref.js';
import { kernel } from '../../native/system.js';
import { checkBytes, outOfRange } from '../../platforms/base/arguments.js';
import { cancellable, type Cancellation } from './cancellation.js';
import { checkUnmoved } from './held-bytes.js';
import type { OwnedFd } from './owned-fd.js';
import { parseRoute, ROUTE_KEYS } from './route.js';
import { sendByRoute, type SendOptions } from './send.js';
import { countCalls } from './waits.js';

/** More than a socket's buffer takes at once, and more than any datagram. */
const MOST_BYTES_PER_CALL = 2 ** 28;
const CALLS_PER_ATTEMPT = 16;

/** The bytes of one `sendAll`, and how far it has got. */
class Outgoing {
  sent = 0;
  readonly total: number;
  readonly #chunks: readonly Uint8Array[];
  readonly #lengths: readonly number[];
  #index = 0;
  #offset = 0;

  constructor(bytes: unknown) {
    const chunks = Array.isArray(bytes)
      ? Array.from(bytes, (chunk, index) => checkBytes(chunk, `bytes[${index}]`))
      : [checkBytes(bytes, 'bytes')];
    this.#chunks = chunks.filter(({ length }) => length > 0);
    this.#lengths = this.#chunks.map(({ length }) => length);
    this.total = this.#lengths.reduce((sum, length) => sum + length, 0);
  }

  asDatagram(): Uint8Array {
    if (this.total > MOST_BYTES_PER_CALL)
      throw outOfRange('The length of a datagram', `at most ${MOST_BYTES_PER_CALL}`, this.total);
    return Buffer.concat(this.#chunks);
  }

  /** Makes one call, and returns whether the kernel took all that it was offered. */
  sendSome(fd: number): boolean {
    const vectors: Uint8Array[] = [];
    const end = Math.min(this.#chunks.length, this.#index + MOST_VECTORS);
    let offered = 0;
    for (let index = this.#index; index < end && offered < MOST_BYTES_PER_CALL; index++) {
      const chunk = checkUnmoved(this.#chunks[index] as Uint8Array, this.#lengths[index] as number);
      const start = index === this.#index ? this.#offset : 0;
      const part = chunk.subarray(start, start + MOST_BYTES_PER_CALL - offered);
      vectors.push(part);
      offered += part.length;
    }
    const count =
      (vectors.length === 1
        ? kernel().send(fd, vectors[0] as Uint8Array)
        : kernel().sendVectors(fd, vectors)) ?? 0;
    this.sent += count;
    this.#offset += count;
    while (this.#offset >= (this.#lengths[this.#index] ?? Infinity))
      this.#offset -= this.#lengths[this.#index++] as number;
    return count === offered;
  }
}

/** It is one wait for all the bytes, so that another send cannot come between them. */
function sendToStream(owned: OwnedFd, outgoing: Outgoing, cancellation: Cancellation): Promise<true> {
  const attempt = ({ fd }: SocketRef): true | undefined => {
    let calls = 0;
    while (outgoing.sent < outgoing.total && outgoing.sendSome(fd) && ++calls < CALLS_PER_ATTEMPT);
    countCalls(calls);
    return outgoing.sent === outgoing.total || undefined;
  };
  return owned.send('send', attempt, cancellation);
}

export async function sendAllOn(
  owned: OwnedFd,
  bytes: unknown,
  options: SendOptions | undefined,
): Promise<void> {
  let outgoing: Outgoing | undefined;
  const work = (cancellation: Cancellation): Promise<unknown> => {
    const socket = owned.borrow('send');
    const route = options && parseRoute(options, socket);
    outgoing = new Outgoing(bytes);
    if (socket.type === 'stream') return sendToStream(owned, outgoing, cancellation);
    const datagram = outgoing.asDatagram();
    return sendByRoute(owned, () => datagram, route, cancellation);
  };
  try {
    await cancellable(options, 'send', work, ROUTE_KEYS);
  } catch (error) {
    throw Object.assign(error as Error, { sent: outgoing?.sent ?? 0 });
  }
}
