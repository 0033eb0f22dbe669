/** Turns a system's error numbers into `SocketError`s. */
import { getSystemErrorMap } from 'node:util';
import { portableErrorNames } from '../../platforms/base/errno.js';
import type { Platform } from '../../platforms/platform.js';
import { socketError } from './context.js';
import type { SocketError } from './socket-error.js';

export interface SystemErrors {
  /** The portable name of one of the system's numbers. */
  codeOf(nativeErrno: number): string;
  /** The kernel refused. */
  fromErrno(nativeErrno: number, syscall: string): SocketError;
  /** One of Node's handles refused, with its negative number. */
  fromNodeErrno(errno: number, syscall: string): SocketError;
  /** We refuse, in the kernel's terms. */
  refusal(code: string, syscall: string, reason: string): SocketError;
}

/** Node's number and text for a code. Its table lacks some, such as `EINPROGRESS`. */
function knownToNode(code: string): { errno: number; text: string } | undefined {
  for (const [errno, [name, text]] of getSystemErrorMap()) if (name === code) return { errno, text };
  return undefined;
}

export function platformErrors(platform: Platform | undefined): SystemErrors {
  let known: ReadonlyMap<number, string> | undefined;
  const names = (): ReadonlyMap<number, string> =>
    (known ??= platform ? portableErrorNames(platform.headers) : new Map());
  const codeOf = (nativeErrno: number): string => names().get(nativeErrno) ?? 'UNKNOWN';

  function refusal(code: string, syscall: string, reason: string): SocketError {
    const errno = knownToNode(code)?.errno;
    const nativeErrno = [...names()].find(([, name]) => name === code)?.[0] ?? -(errno ?? 0);
    return socketError({ code, errno: errno ?? -nativeErrno, nativeErrno, syscall, reason });
  }

  return {
    codeOf,
    refusal,
    fromErrno(nativeErrno, syscall): SocketError {
      const code = codeOf(nativeErrno);
      const { errno = -nativeErrno, text = `system error ${nativeErrno}` } = knownToNode(code) ?? {};
      return socketError({ code, errno, nativeErrno, syscall, reason: text, isFromKernel: true });
    },
    fromNodeErrno(errno, syscall): SocketError {
      const [code, text] = getSystemErrorMap().get(errno) ?? ['UNKNOWN', `system error ${errno}`];
      return refusal(code, syscall, text);
    },
  };
}
