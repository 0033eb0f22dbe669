/** Options of Unix sockets. */
import { UINT32_MAX } from '../arguments.js';
import { cOption } from './bindings.js';
import { readOnly, UNIX } from './entry.js';

/** The process at the other end of a Unix socket, as it was when it connected or listened. */
export interface PeerCredentials {
  readonly pid: number;
  readonly uid: number;
  readonly gid: number;
}

export const unixOptions = {
  /** `{ pid, uid, gid }` of the process at the other end, as the kernel vouches for them. */
  peerCredentials: readOnly({
    kinds: UNIX,
    binding: cOption('SOL_SOCKET', 'SO_PEERCRED', (level, option, headers) => ({
      get(socket): PeerCredentials {
        const struct = headers.struct('ucred');
        const bytes = socket.getBytes(level, option, struct.size);
        const uid = struct.read(bytes, 'uid');
        // Linux answers for a socket without a peer too, with a user of -1.
        if (uid === UINT32_MAX) throw socket.refusal('ENOTCONN', 'the socket has no peer');
        return { pid: struct.read(bytes, 'pid'), uid, gid: struct.read(bytes, 'gid') };
      },
    })),
  }),
};
