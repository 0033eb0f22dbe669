/** Puts a header of either version together from the pieces in which it arrives. */
import { hasCode } from '../../platforms/base/socket.js';
import type { FirstBytes } from '../sockets/worker-link.js';
import { type ParsedProxyHeader, malformedHeader, type ProxyHeader } from './header.js';
import { decodeHeader } from './parse-header.js';

/** Most headers fit in this many bytes. */
const USUAL_LENGTH = 128;
const NOTHING: Buffer = Buffer.alloc(0);

export class HeaderReader {
  #room = NOTHING;
  #length = 0;
  #leastLength = 0;

  /** Whether `error` only says that the peer has left without a byte, as a TCP health check does. */
  isMereLeaving(error: unknown): boolean {
    return this.#length === 0 && hasCode(error, 'EPROTO', 'ECONNRESET', 'ECONNABORTED');
  }

  /** Throws `EPROTO` if the bytes so far cannot be a header. An empty `piece` is the stream's end. */
  add(piece: Buffer): ParsedProxyHeader | undefined {
    if (piece.length === 0) throw malformedHeader('the connection ended before it was complete');
    const progress = decodeHeader(this.#append(piece));
    if (typeof progress !== 'number') return progress;
    this.#leastLength = progress;
    return undefined;
  }

  /** Takes what there is of the header. It peeks first, so that it takes no byte that lies behind it. */
  readFrom(source: FirstBytes): ProxyHeader | undefined {
    for (;;) {
      const seen = source.peek(Math.max(this.#leastLength - this.#length, USUAL_LENGTH));
      if (!seen) return undefined;
      const before = this.#length;
      const decoded = this.add(seen);
      // What could not be taken is seen again.
      this.#length = before + source.take(decoded ? decoded.length - before : seen.length);
      if (this.#length === decoded?.length) return decoded.header;
      if (this.#length === before) return undefined;
    }
  }

  /** Room is made for the whole header once its length is known, so one that drips in is not copied over and over. */
  #append(piece: Buffer): Buffer {
    const start = this.#length;
    this.#length += piece.length;
    if (start === 0) return (this.#room = piece);
    if (this.#length > this.#room.length)
      this.#room = Buffer.concat([this.#room.subarray(0, start)], Math.max(this.#length, this.#leastLength));
    this.#room.set(piece, start);
    return this.#room.subarray(0, this.#length);
  }
}
