/** A pool of large pipes for `splice`. A relay holds one only while bytes are in it. */
import { createScratch, declare } from '../ffi/koffi.js';
import type { PosixSystem } from '../ffi/libc.js';
import { hookingPair } from '../ffi/thread-end.js';
import type { Kernel, SplicePipe } from '../kernel.js';
import { realNowMs, setRealTimeout } from '../readiness/timers.js';
import { createSigpipeGuard } from './sigpipe.js';

type SpliceArguments = [
  from: number,
  fromOffset: number,
  to: number,
  toOffset: 0,
  length: number,
  flags: number,
];

interface SpliceCalls {
  pipe(fds: Int32Array, flags: number): number;
  splice: ((...args: SpliceArguments) => number) & {
    async(...args: [...SpliceArguments, done: (error: unknown, count: number) => void]): void;
  };
}

const PIPE_BYTES = 1024 * 1024;
/** A user who has too many pipes gets tiny ones, through which splicing is slower than copying. */
const SMALLEST_USEFUL_BYTES = 64 * 1024;
const MOST_PIPES = 192;
/** Idle pipes count against a limit that all of the user's programs share. */
const KEEP_IDLE_MS = 5000;
const RETRY_AFTER_MS = 1000;

export function createPipePool(system: PosixSystem, kernel: Kernel): () => SplicePipe | undefined {
  const { headers, errors, libc } = system;
  const calls = declare<SpliceCalls>(libc.library, {
    pipe: 'int pipe2(void *, int)',
    splice: 'intptr_t splice(int, uintptr_t, int, uintptr_t, size_t, unsigned int)',
  });
  const openPipe = libc.closeHook ? hookingPair(libc.closeHook, calls.pipe) : calls.pipe;
  const sigpipe = createSigpipeGuard(system);
  const flags = headers.number('SPLICE_F_MOVE') | headers.number('SPLICE_F_NONBLOCK');
  const [GET_FLAGS, NON_BLOCKING] = [headers.number('F_GETFL'), headers.number('O_NONBLOCK')];
  const idle: Pipe[] = [];
  let openCount = 0;
  let refusedAt = -Infinity;
  let trimTimer: NodeJS.Timeout | undefined;

  /** Returns 0 for a failure that only means "not now", or one of `alsoHarmless`. */
  function failed(errno: number, ...alsoHarmless: string[]): 0 {
    if (['EAGAIN', 'EINTR', ...alsoHarmless].includes(errors.codeOf(errno))) return 0;
    throw errors.fromErrno(errno, 'splice');
  }

  /** A splice waits on a blocking socket, whatever its own flags say, and a child that got the socket has made it one. */
  function keepNonBlocking(fd: number): void {
    if ((libc.fcntl(fd, GET_FLAGS, 'int', 0) & NON_BLOCKING) === 0) kernel.setDefaultFlags(fd);
  }

  function trim(): void {
    trimTimer = undefined;
    for (const pipe of idle.splice(0)) pipe.close();
  }

  class Pipe implements SplicePipe {
    length = 0;
    readonly #readEnd: number;
    readonly #writeEnd: number;
    readonly #position = createScratch(8);

    constructor(readEnd: number, writeEnd: number) {
      this.#readEnd = readEnd;
      this.#writeEnd = writeEnd;
      openCount++;
    }

    /** Returns the size that it has afterwards. */
    enlarge(): number {
      libc.fcntl(this.#writeEnd, headers.number('F_SETPIPE_SZ'), 'int', PIPE_BYTES);
      return libc.fcntl(this.#writeEnd, headers.number('F_GETPIPE_SZ'), 'int', 0);
    }

    fill(fd: number): number {
      keepNonBlocking(fd);
      const count = calls.splice(fd, 0, this.#writeEnd, 0, PIPE_BYTES, flags);
      // A socket that cannot be spliced from is left to `receive`.
      if (count < 0) return failed(libc.errno(), 'EINVAL', 'ENOSYS', 'EPERM');
      this.length += count;
      return count;
    }

    fillFromFile(fd: number, position: number, length: number): Promise<number | undefined> {
      const { bytes, address } = this.#position;
      bytes.writeBigInt64LE(BigInt(position));
      return new Promise((resolve) => {
        const done = (error: unknown, count: number): void => {
          // errno stays on the pool's thread.
          if (error || count < 0) return resolve(undefined);
          this.length += count;
          resolve(count);
        };
        try {
          calls.splice.async(fd, address, this.#writeEnd, 0, Math.min(length, PIPE_BYTES), flags, done);
        } catch {
          // koffi takes only so many calls at once.
          resolve(undefined);
        }
      });
    }

    drain(fd: number): number {
      keepNonBlocking(fd);
      sigpipe.block();
      const count = calls.splice(this.#readEnd, 0, fd, 0, this.length, flags);
      const errno = count < 0 ? libc.errno() : 0;
      sigpipe.restore(count < this.length);
      if (count < 0) return failed(errno);
      this.length -= count;
      return count;
    }

    release(): void {
      if (this.length > 0) return this.close();
      idle.push(this);
      trimTimer ??= setRealTimeout(trim, KEEP_IDLE_MS).unref();
    }

    close(): void {
      kernel.close(this.#readEnd);
      kernel.close(this.#writeEnd);
      openCount--;
    }
  }

  function open(): Pipe | undefined {
    if (openCount >= MOST_PIPES || realNowMs() - refusedAt < RETRY_AFTER_MS) return undefined;
    const fds = new Int32Array(2);
    if (openPipe(fds, headers.number('O_CLOEXEC') | NON_BLOCKING) === 0) {
      const pipe = new Pipe(fds[0] as number, fds[1] as number);
      if (pipe.enlarge() >= SMALLEST_USEFUL_BYTES) return pipe;
      pipe.close();
    }
    refusedAt = realNowMs();
    return undefined;
  }

  return () => idle.pop() ?? open();
}
