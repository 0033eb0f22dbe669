import { withContext } from '../../native/errors/context.js';
import { errors } from '../../native/system.js';
import { checkInteger } from '../../platforms/base/arguments.js';
import { cancellable, type Cancellation, type WaitOptions } from './cancellation.js';
import { type FilePart, FileReader } from './file-reader.js';
import type { OwnedFd } from './owned-fd.js';
import type { Waits } from './waits.js';

/** Which part of a file to send. */
export interface SendFileOptions extends WaitOptions {
  /** Where to start. The default is 0, whatever the file's own position, which is left alone. */
  readonly offset?: number | undefined;
  /** The most bytes to send. The default is all up to the file's end. */
  readonly length?: number | undefined;
}

const KEYS = ['offset', 'length'];

/** One `sendFile`. It reads a part and sends it by turns, as one wait, so that another send cannot come between them. */
class FileTransfer {
  sent = 0;
  readonly #owned: OwnedFd;
  readonly #waits: Waits;
  readonly #reader: FileReader;
  readonly #offset: number;
  #length: number;
  #part: FilePart | undefined;
  #failure: Error | undefined;
  #isReading = false;
  #isOver = false;

  constructor(owned: OwnedFd, file: unknown, { offset = 0, length }: SendFileOptions) {
    if (owned.borrow('sendfile').type !== 'stream')
      throw errors().refusal('EPROTOTYPE', 'sendfile', 'sendFile() needs a stream socket');
    this.#reader = new FileReader(file);
    this.#offset = checkInteger(offset, 'offset', 0, Number.MAX_SAFE_INTEGER);
    const most = Number.MAX_SAFE_INTEGER - offset;
    this.#length = length === undefined ? most : checkInteger(length, 'length', 0, most);
    this.#owned = owned;
    this.#waits = owned.waits('sendfile');
  }

  async run(cancellation: Cancellation): Promise<number> {
    try {
      return await this.#owned.send(
        'sendfile',
        ({ fd }) => this.#attempt(fd),
        cancellation,
        () => (this.#isReading ? 'caller' : 'readiness'),
      );
    } finally {
      this.#isOver = true;
      this.#releasePart();
    }
  }

  #attempt(fd: number): number | undefined {
    if (this.#failure) throw this.#failure;
    if (this.#isReading) return undefined;
    if (this.#part?.length) this.sent += this.#part.drain(fd);
    if (this.#part?.length) return undefined;
    this.#releasePart();
    if (this.sent === this.#length) return this.sent;
    void this.#readNext();
    return undefined;
  }

  async #readNext(): Promise<void> {
    this.#isReading = true;
    try {
      this.#part = await this.#reader.read(this.#offset + this.sent, this.#length - this.sent);
      if (this.#part.length === 0) this.#length = this.sent;
    } catch (error) {
      this.#failure = error as Error;
    }
    this.#isReading = false;
    if (this.#isOver) this.#releasePart();
    else this.#waits.retry(false, true);
  }

  #releasePart(): void {
    this.#part?.release();
    this.#part = undefined;
  }
}

export async function sendFileOn(
  owned: OwnedFd,
  file: unknown,
  options: SendFileOptions | undefined,
): Promise<number> {
  let transfer: FileTransfer | undefined;
  const work = (cancellation: Cancellation): Promise<number> =>
    (transfer = new FileTransfer(owned, file, options ?? {})).run(cancellation);
  try {
    return await cancellable(options, 'sendfile', work, KEYS);
  } catch (error) {
    throw Object.assign(withContext(error, { syscall: 'sendfile' }) as Error, { sent: transfer?.sent ?? 0 });
  }
}
