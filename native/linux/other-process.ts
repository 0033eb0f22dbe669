/** Reaches another process's sockets through a pidfd, which needs Linux 5.6. */
import { closeSync, constants, openSync, readdirSync, readlinkSync } from 'node:fs';
import { INT32_MAX } from '../../platforms/base/arguments.js';
import { hasCode } from '../../platforms/base/socket.js';
import { declare } from '../ffi/koffi.js';
import { checked, type PosixSystem } from '../ffi/libc.js';
import type { Kernel, OtherProcess } from '../kernel.js';
import { liveThreadOf, readText, socketInode, unlessGone } from './proc.js';

interface ProcessCalls {
  syscall(number: number, ...typesAndValues: ('long' | number)[]): number;
  setns(fd: number, type: number): number;
}

/** The kernel's header defines it so. Linux has it from 6.9 on. */
const PIDFD_THREAD = constants.O_EXCL;

export function createProcessOpener(system: PosixSystem): NonNullable<Kernel['openProcess']> {
  const { headers, libc } = system;
  const calls = declare<ProcessCalls>(libc.library, {
    syscall: 'long syscall(long, ...)',
    setns: 'int setns(int, int)',
  });

  /** musl, and glibc before 2.36, have no function for these two. */
  function call(name: 'pidfd_open' | 'pidfd_getfd', ...values: number[]): number {
    const number = headers.number(`SYS_${name.toUpperCase()}`);
    return checked(
      system,
      name,
      calls.syscall(number, ...values.flatMap((value) => ['long', value] as const)),
    );
  }

  function joinNetwork(path: string): boolean {
    // A kernel without network namespaces has neither link.
    const identity = (link: string): string => unlessGone(() => readlinkSync(link), '');
    if (identity(path) === identity('/proc/thread-self/ns/net')) return true;
    const namespace = unlessGone(() => openSync(path, 'r'), undefined);
    if (namespace === undefined) return false;
    try {
      return calls.setns(namespace, 0) === 0;
    } finally {
      closeSync(namespace);
    }
  }

  return (pid): OtherProcess => {
    const thread = liveThreadOf(pid) ?? pid;
    const pidfd = call('pidfd_open', thread, thread === pid ? 0 : PIDFD_THREAD);
    const folder = `/proc/${pid}/task/${thread}`;

    function duplicate(fd: number): number | undefined {
      try {
        return call('pidfd_getfd', pidfd, fd, 0);
      } catch (error) {
        if (hasCode(error, 'EBADF')) return undefined;
        throw error;
      }
    }

    /** The kernel checks the process and the right to trace it before it finds that no descriptor has this number. */
    const checkReachable = (): void => void duplicate(INT32_MAX);

    try {
      checkReachable();
    } catch (error) {
      libc.close(pidfd);
      throw error;
    }
    return {
      duplicate,
      name: () => readText(`/proc/${pid}/comm`).slice(0, -1),
      socketDescriptors(): number[] {
        try {
          return readdirSync(`${folder}/fd`)
            .map(Number)
            .filter((fd) => socketInode(folder, fd))
            .sort((a, b) => a - b);
        } finally {
          // A process that has ended must not pass for one without sockets.
          checkReachable();
        }
      },
      joinNetwork: () => joinNetwork(`${folder}/ns/net`),
      close: () => void libc.close(pidfd),
    };
  };
}
