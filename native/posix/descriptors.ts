/** The calls that make and end descriptors. */
import { FAMILY_CONSTANTS, type SocketType, TYPE_CONSTANTS } from '../../platforms/base/socket.js';
import { enumeration } from '../../platforms/codecs/scalars.js';
import { withContext } from '../errors/context.js';
import { checked, type PosixSystem, wouldBlock } from '../ffi/libc.js';
import type { Kernel } from '../kernel.js';

type DescriptorCalls = Pick<
  Kernel,
  'socket' | 'socketPair' | 'accept' | 'setDefaultFlags' | 'duplicate' | 'close' | 'closeOnThreadPool'
>;

const FIRST_AFTER_STDIO = 3;

export function createDescriptorCalls(
  system: PosixSystem,
  { setInt }: Pick<Kernel, 'setInt'>,
): DescriptorCalls {
  const { headers, errors, libc } = system;
  // macOS has no way to ask for these at creation.
  const creationFlags = (headers.find('SOCK_CLOEXEC') ?? 0) | (headers.find('SOCK_NONBLOCK') ?? 0);
  const [families, types] = [enumeration(headers, FAMILY_CONSTANTS), enumeration(headers, TYPE_CONSTANTS)];
  const typeNumber = (type: SocketType): number => types.toInt(type) | creationFlags;
  const fcntl = (fd: number, command: string, argument: number): number =>
    checked(system, 'fcntl', libc.fcntl(fd, headers.number(command), 'int', argument));

  function setDefaultFlags(fd: number): void {
    fcntl(fd, 'F_SETFD', headers.number('FD_CLOEXEC'));
    fcntl(fd, 'F_SETFL', fcntl(fd, 'F_GETFL', 0) | headers.number('O_NONBLOCK'));
    const noSigPipe = headers.find('SO_NOSIGPIPE');
    if (noSigPipe === undefined) return;
    try {
      setInt(fd, headers.number('SOL_SOCKET'), noSigPipe, 1);
    } catch {
      // macOS takes no option on a connection that is already reset. Every send passes MSG_NOSIGNAL as well.
    }
  }

  function finishCreating(...fds: number[]): void {
    try {
      fds.forEach(setDefaultFlags);
    } catch (error) {
      for (const fd of fds) libc.close(fd);
      throw error;
    }
  }

  function curesFor(type: SocketType, protocol: number): Record<string, string> {
    const isIcmp = protocol === headers.find('IPPROTO_ICMP') || protocol === headers.find('IPPROTO_ICMPV6');
    if (type === 'datagram' && isIcmp)
      return {
        EACCES: "on Linux, the sysctl net.ipv4.ping_group_range must include one of this process's groups",
      };
    return { EPERM: 'a raw or packet socket needs root or CAP_NET_RAW' };
  }

  return {
    setDefaultFlags,
    socket(family, type, protocol): number {
      const domain = typeof family === 'number' ? family : families.toInt(family);
      const fd = libc.socket(domain, typeNumber(type), protocol);
      if (fd < 0)
        throw withContext(errors.fromErrno(libc.errno(), 'socket'), { cures: curesFor(type, protocol) });
      if (!creationFlags) finishCreating(fd);
      return fd;
    },
    socketPair(type): [number, number] {
      const fds = new Int32Array(2);
      checked(system, 'socketpair', libc.socketpair(headers.number('AF_UNIX'), typeNumber(type), 0, fds));
      if (!creationFlags) finishCreating(...fds);
      return [...fds] as [number, number];
    },
    accept(fd): number | undefined {
      const accepted = creationFlags
        ? libc.accept(fd, null, null, creationFlags)
        : libc.accept(fd, null, null);
      // A client that gave up while it was queued is no fault of the listener's.
      if (accepted < 0)
        return errors.codeOf(libc.errno()) === 'ECONNABORTED' ? undefined : wouldBlock(system, 'accept');
      if (!creationFlags) finishCreating(accepted);
      return accepted;
    },
    duplicate: (fd) => fcntl(fd, 'F_DUPFD_CLOEXEC', FIRST_AFTER_STDIO),
    // A failed close is never retried: the number may be someone else's by then.
    close: (fd) => void libc.close(fd),
    closeOnThreadPool(fd): boolean {
      try {
        libc.close.async(fd, () => undefined);
        return true;
      } catch {
        return false;
      }
    },
  };
}
