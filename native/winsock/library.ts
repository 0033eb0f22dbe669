/** The calls of Winsock, and the few of Windows' other libraries that go with them. */
import type { Headers } from '../../platforms/base/headers.js';
import type { AddressFunctions } from '../common/addresses.js';
import type { SystemErrors } from '../errors/system-errors.js';
import { declare, loadLibrary, type Library, type Pointer } from '../ffi/koffi.js';
import type { SocketOptionCalls } from '../ffi/libc.js';
import { type Close, hookingResult, loadCloseHook, unhookingClose } from '../ffi/thread-end.js';
import type { ThreadEndHook } from '../kernel.js';

interface WinsockCalls extends SocketOptionCalls, Omit<AddressFunctions, 'errno'> {
  startUp(version: number, data: Pointer): number;
  /** Live: it must be read before any other foreign call. */
  errno(): number;
  socket(family: number, type: number, protocol: number, info: Pointer, group: 0, flags: number): number;
  describeForDuplicate(fd: number, pid: number, info: Pointer): number;
  close: Close;
  ioctl(fd: number, command: number, argument: Pointer): number;
  control(
    fd: number,
    command: number,
    input: Pointer,
    inputLength: number,
    output: Pointer,
    outputLength: number,
    returned: Pointer,
    overlapped: null,
    completion: null,
  ): number;
  poll(entries: Pointer, count: number, timeoutMs: number): number;
  accept(fd: number, address: null, length: null): number;
  send(fd: number, bytes: Pointer, length: number, flags: number): number;
  recv(fd: number, bytes: Pointer, length: number, flags: number): number;
  sendto(fd: number, bytes: Pointer, length: number, flags: number, to: Pointer, toLength: number): number;
  sendmsg(
    fd: number,
    message: Pointer,
    flags: number,
    sent: Pointer,
    overlapped: null,
    completion: null,
  ): number;
  sendVectors(
    fd: number,
    vectors: Pointer,
    count: number,
    sent: Pointer,
    flags: 0,
    overlapped: null,
    completion: null,
  ): number;
  recvfrom(
    fd: number,
    bytes: Pointer,
    length: number,
    flags: number,
    from: Pointer,
    fromLength: Pointer,
  ): number;
}

interface HandleCalls {
  setHandleFlags(handle: number, mask: number, flags: number): number;
  getHandleFlags(handle: number, flags: Pointer): number;
  loadLibrary(path: string): unknown;
  isSameObject(first: number, second: number): number;
}

export interface Winsock extends WinsockCalls, HandleCalls {
  /** For declaring further calls. */
  readonly library: Library;
  /** In a worker thread. The calls above keep it in step with what they open and close. */
  readonly closeHook?: ThreadEndHook | undefined;
}

export interface WinsockSystem {
  readonly headers: Headers;
  readonly errors: SystemErrors;
  readonly libc: Winsock;
}

/** A SOCKET is declared signed, so that `INVALID_SOCKET` is negative like any other failure. */
export function loadWinsock(headers: Headers): Winsock {
  const library = loadLibrary('ws2_32.dll');
  const calls = declare<WinsockCalls>(library, {
    startUp: 'int WSAStartup(uint16_t, void *)',
    errno: 'int WSAGetLastError()',
    getsockopt: 'int getsockopt(intptr_t, int, int, uintptr_t, uintptr_t)',
    setsockopt: 'int setsockopt(intptr_t, int, int, uintptr_t, int)',
    socket: 'intptr_t WSASocketW(int, int, int, void *, uint32_t, uint32_t)',
    describeForDuplicate: 'int WSADuplicateSocketW(intptr_t, uint32_t, void *)',
    close: 'int closesocket(intptr_t)',
    ioctl: 'int ioctlsocket(intptr_t, uint32_t, void *)',
    control: 'int WSAIoctl(intptr_t, uint32_t, void *, uint32_t, void *, uint32_t, void *, void *, void *)',
    poll: 'int WSAPoll(void *, uint32_t, int)',
    bind: 'int bind(intptr_t, void *, int)',
    listen: 'int listen(intptr_t, int)',
    connect: 'int connect(intptr_t, void *, int)',
    accept: 'intptr_t accept(intptr_t, void *, void *)',
    shutdown: 'int shutdown(intptr_t, int)',
    getsockname: 'int getsockname(intptr_t, void *, void *)',
    getpeername: 'int getpeername(intptr_t, void *, void *)',
    send: 'int send(intptr_t, void *, int, int)',
    recv: 'int recv(intptr_t, void *, int, int)',
    sendto: 'int sendto(intptr_t, void *, int, int, void *, int)',
    sendmsg: 'int WSASendMsg(intptr_t, void *, uint32_t, void *, void *, void *)',
    sendVectors: 'int WSASend(intptr_t, void *, uint32_t, void *, uint32_t, void *, void *)',
    recvfrom: 'int recvfrom(intptr_t, void *, int, int, void *, void *)',
  });
  const handleCalls = declare<HandleCalls>(loadLibrary('kernelbase.dll'), {
    setHandleFlags: 'int SetHandleInformation(intptr_t, uint32_t, uint32_t)',
    getHandleFlags: 'int GetHandleInformation(intptr_t, void *)',
    loadLibrary: 'void *LoadLibraryW(str16)',
    isSameObject: 'int CompareObjectHandles(intptr_t, intptr_t)',
  });
  // If this fails, so does every later call, with an error of its own.
  calls.startUp(headers.number('WINSOCK_VERSION'), Buffer.alloc(headers.struct('WSADATA').size));
  const winsock = { ...calls, ...handleCalls, library };
  const closeHook = loadCloseHook(library, 'closesocket');
  if (!closeHook) return winsock;
  return {
    ...winsock,
    closeHook,
    socket: hookingResult(closeHook, calls.socket),
    accept: hookingResult(closeHook, calls.accept),
    close: unhookingClose(closeHook, calls.close),
  };
}
