/** Cheaper ways to two answers that a busy process needs for every socket. */
import { enumeration } from '../../platforms/codecs/scalars.js';
import { FAMILY_CONSTANTS, type SocketShape, TYPE_CONSTANTS } from '../../platforms/socket.js';
import type { Kernel } from '../kernel.js';
import type { PosixSystem } from '../libc.js';
import type { TransferCalls } from '../transfer-calls.js';

export function createShortcuts(
  { headers, libc }: PosixSystem,
  posix: Kernel,
): Pick<TransferCalls, 'adoptReceived' | 'mayLinger'> {
  const [families, types] = [enumeration(headers, FAMILY_CONSTANTS), enumeration(headers, TYPE_CONSTANTS)];
  const [SOCKET, LINGER] = [headers.number('SOL_SOCKET'), headers.number('SO_LINGER')];
  const [DOMAIN, TYPE] = [headers.number('SO_DOMAIN'), headers.number('SO_TYPE')];
  const [GET_FLAGS, NONBLOCK] = [headers.number('F_GETFL'), headers.number('O_NONBLOCK')];
  return {
    adoptReceived(fd): SocketShape {
      const type = types.fromInt(posix.getInt(fd, SOCKET, TYPE));
      // It arrived close-on-exec, and most senders' sockets are non-blocking already.
      if ((libc.fcntl(fd, GET_FLAGS, 'int', 0) & NONBLOCK) === 0) posix.adopt(fd);
      return { family: families.fromInt(posix.getInt(fd, SOCKET, DOMAIN)), type };
    },
    mayLinger(fd): boolean {
      try {
        // Linux cuts the struct short to its first field, which says whether lingering is on.
        return posix.getInt(fd, SOCKET, LINGER) !== 0;
      } catch {
        return true;
      }
    },
  };
}
