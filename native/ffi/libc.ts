/** The C library's socket calls. Tests put a recorder in their place to see what another system would be handed. */
import { INT32_MAX } from '../../platforms/base/arguments.js';
import type { Headers } from '../../platforms/base/headers.js';
import type { SystemErrors } from '../errors/system-errors.js';
import type { ThreadEndHook } from '../kernel.js';
import { declare, koffi, loadLibrary, type Library, type Pointer } from './koffi.js';
import { type Close, hookingPair, hookingResult, loadCloseHook, unhookingClose } from './thread-end.js';

export interface SocketOptionCalls {
  getsockopt(fd: number, level: number, option: number, valueAddress: number, lengthAddress: number): number;
  setsockopt(fd: number, level: number, option: number, valueAddress: number, length: number): number;
}

interface LibcCalls extends SocketOptionCalls {
  socket(family: number, type: number, protocol: number): number;
  socketpair(family: number, type: number, protocol: number, fds: Pointer): number;
  close: Close;
  fcntl(fd: number, command: number, type: 'int', argument: number): number;
  ioctl(fd: number, request: number, type: 'void *', argument: Pointer): number;
  bind(fd: number, address: Pointer, length: number): number;
  listen(fd: number, backlog: number): number;
  connect(fd: number, address: Pointer, length: number): number;
  accept(fd: number, address: Pointer, length: Pointer, flags?: number): number;
  shutdown(fd: number, how: number): number;
  getsockname(fd: number, address: Pointer, length: Pointer): number;
  getpeername(fd: number, address: Pointer, length: Pointer): number;
  send(fd: number, bytes: Pointer, length: number, flags: number): number;
  recv(fd: number, bytes: Pointer, length: number, flags: number): number;
  sendmsg(fd: number, message: Pointer, flags: number): number;
  recvmsg(fd: number, message: Pointer, flags: number): number;
  poll(entries: Pointer, count: number, timeoutMs: number): number;
  if_nametoindex(name: string): number;
  if_indextoname(index: number, name: Pointer): string | null;
}

export interface Libc extends LibcCalls {
  /** For declaring further calls. */
  readonly library: Library;
  /** In a worker thread. The calls above keep it in step with what they open and close. */
  readonly closeHook?: ThreadEndHook | undefined;
  /** Live: it must be read before any other foreign call. */
  errno(): number;
}

export interface PosixSystem {
  readonly headers: Headers;
  readonly errors: SystemErrors;
  readonly libc: Libc;
}

export function loadLibc(headers: Headers): Libc {
  // The process itself, which finds the C library whatever its file is called.
  const library = loadLibrary(null);
  const hasAccept4 = headers.find('SOCK_CLOEXEC') !== undefined;
  const calls = declare<LibcCalls>(library, {
    getsockopt: 'int getsockopt(int, int, int, uintptr_t, uintptr_t)',
    setsockopt: 'int setsockopt(int, int, int, uintptr_t, int)',
    socket: 'int socket(int, int, int)',
    socketpair: 'int socketpair(int, int, int, void *)',
    close: 'int close(int)',
    // Apple's arm64 passes variadic arguments differently from fixed ones.
    fcntl: 'int fcntl(int, int, ...)',
    ioctl: 'int ioctl(int, unsigned long, ...)',
    bind: 'int bind(int, void *, int)',
    listen: 'int listen(int, int)',
    connect: 'int connect(int, void *, int)',
    accept: hasAccept4 ? 'int accept4(int, void *, void *, int)' : 'int accept(int, void *, void *)',
    shutdown: 'int shutdown(int, int)',
    getsockname: 'int getsockname(int, void *, void *)',
    getpeername: 'int getpeername(int, void *, void *)',
    send: 'intptr_t send(int, void *, size_t, int)',
    recv: 'intptr_t recv(int, void *, size_t, int)',
    sendmsg: 'intptr_t sendmsg(int, void *, int)',
    recvmsg: 'intptr_t recvmsg(int, void *, int)',
    poll: 'int poll(void *, unsigned long, int)',
    if_nametoindex: 'unsigned int if_nametoindex(const char *)',
    if_indextoname: 'const char *if_indextoname(unsigned int, void *)',
  });
  const libc = { ...calls, library, errno: koffi().errno };
  const closeHook = loadCloseHook(library, 'close');
  if (!closeHook) return libc;
  return {
    ...libc,
    closeHook,
    socket: hookingResult(closeHook, calls.socket),
    accept: hookingResult(closeHook, calls.accept),
    fcntl: hookingResult(
      closeHook,
      calls.fcntl,
      (_, command) => command === headers.number('F_DUPFD_CLOEXEC'),
    ),
    socketpair: hookingPair(closeHook, calls.socketpair),
    close: unhookingClose(closeHook, calls.close),
  };
}

/** macOS and Winsock refuse a longer transfer, where Linux makes it a short one. */
export const cappedLength = (bytes: Uint8Array): number => Math.min(bytes.length, INT32_MAX);

interface ErrorSource {
  readonly errors: SystemErrors;
  readonly libc: Pick<Libc, 'errno'>;
}

/** Returns the result of a call that has just been made, or throws its error. */
export function checked({ libc, errors }: ErrorSource, syscall: string, result: number): number {
  if (result < 0) throw errors.fromErrno(libc.errno(), syscall);
  return result;
}

/** For a non-blocking call that has just failed: `undefined` if it should be tried again when the socket is ready. */
export function wouldBlock({ libc, errors }: ErrorSource, syscall: string): undefined {
  const errno = libc.errno();
  const code = errors.codeOf(errno);
  if (code === 'EAGAIN' || code === 'EINTR') return undefined;
  throw errors.fromErrno(errno, syscall);
}

/**
 * Makes a call again for as long as a signal interrupts it. It is for the attempts of a wait that hears of each arrival
 * only once, and so would not be woken for another try.
 */
export function uninterrupted({ libc, errors }: ErrorSource, call: () => number): number {
  let result: number;
  do result = call();
  while (result < 0 && errors.codeOf(libc.errno()) === 'EINTR');
  return result;
}

export function datagramTooLong({ errors }: ErrorSource, buffer: Uint8Array): Error {
  const reason = `a datagram did not fit in ${buffer.length} bytes, and the rest of it is lost`;
  return errors.refusal('EMSGSIZE', 'recvmsg', reason);
}
