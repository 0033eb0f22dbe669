/** Options at the socket level. */
import { INT32_MAX, UINT32_MAX } from '../arguments.js';
import { SIGNED, UNSIGNED } from '../codecs/scalars.js';
import type { SocketFamily, SocketType } from '../socket.js';
import { cOption, cString, emptyAsNull, flag, int, linger } from './bindings.js';
import { ANY_SOCKET, IP_DATAGRAMS, IP_SOCKETS, readOnly, readWrite, TCP } from './entry.js';
import { boolean, integer, orNull, text } from './values.js';

// FreeBSD keeps the time in a short; nine hours is far past any use.
const MAX_LINGER_SECONDS = 32_767;
const MAX_INTERFACE_NAME_BYTES = 15;

export const socketOptions = {
  /**
   * Lets the socket bind to a port on which old connections are still closing. On UDP it lets several sockets bind
   * one address. Set it before bind.
   */
  reuseAddress: readWrite({
    kinds: IP_SOCKETS,
    value: boolean,
    example: true,
    binding: flag('SOL_SOCKET', 'SO_REUSEADDR'),
  }),

  /**
   * Lets sockets of one user share a port, if each sets it before bind. Linux and FreeBSD also spread connections
   * and datagrams between them; macOS does not, which `supports('balancing')` tells.
   */
  reusePort: readWrite({
    kinds: IP_SOCKETS,
    value: boolean,
    example: true,
    binding: flag('SOL_SOCKET', 'SO_REUSEPORT'),
  }),

  /** Keeps any other socket from binding to the same port, whatever options it sets. Set it before bind. */
  exclusiveAddressUse: readWrite({
    kinds: IP_SOCKETS,
    value: boolean,
    example: true,
    binding: flag('SOL_SOCKET', 'SO_EXCLUSIVEADDRUSE'),
  }),

  /** Probes an idle connection, so that a peer that has vanished is noticed. `keepAliveIdleMs` says how soon. */
  keepAlive: readWrite({
    kinds: TCP,
    value: boolean,
    example: true,
    perConnection: true,
    binding: flag('SOL_SOCKET', 'SO_KEEPALIVE'),
  }),

  /**
   * Above 0, closing a Node socket blocks the thread for up to this long while data is unsent; an `OwnedSocket`
   * closes on the thread pool instead. With 0, closing resets the connection. `null` is off. Rounded up to seconds.
   */
  lingerMs: readWrite({
    kinds: ANY_SOCKET,
    value: orNull(integer(0, MAX_LINGER_SECONDS * 1000)),
    example: 2000,
    binding: linger('SO_LINGER', MAX_LINGER_SECONDS),
  }),

  /** Allows sending to a broadcast address. */
  broadcast: readWrite({
    kinds: IP_DATAGRAMS,
    value: boolean,
    example: true,
    binding: flag('SOL_SOCKET', 'SO_BROADCAST'),
  }),

  /** Labels the socket's packets for routing rules and firewalls on this machine. Needs `CAP_NET_ADMIN`. */
  mark: readWrite({
    kinds: ANY_SOCKET,
    value: integer(0, UINT32_MAX),
    example: 7,
    binding: int('SOL_SOCKET', 'SO_MARK', UNSIGNED),
    cures: { EPERM: 'CAP_NET_ADMIN or CAP_NET_RAW is needed' },
  }),

  /** The queueing priority of the socket's packets on this machine. Above 6 needs `CAP_NET_ADMIN`. */
  priority: readWrite({
    kinds: ANY_SOCKET,
    value: integer(0, UINT32_MAX),
    example: 3,
    perConnection: true,
    binding: int('SOL_SOCKET', 'SO_PRIORITY', UNSIGNED),
    cures: { EPERM: 'above 6, CAP_NET_ADMIN or CAP_NET_RAW is needed' },
  }),

  /** Sends and receives through this interface alone; `null` is any. Without privilege it can be set only once. */
  bindToDevice: readWrite({
    kinds: IP_SOCKETS,
    value: orNull(text(MAX_INTERFACE_NAME_BYTES)),
    example: 'lo',
    binding: emptyAsNull(cString('SOL_SOCKET', 'SO_BINDTODEVICE', MAX_INTERFACE_NAME_BYTES + 1)),
    cures: {
      EPERM: 'CAP_NET_RAW is needed to change it once it is set',
      ENODEV: 'no network interface has that name',
    },
  }),

  /** Has each received datagram carry the time at which it arrived. */
  receiveTimestamp: readWrite({
    kinds: IP_DATAGRAMS,
    value: boolean,
    example: true,
    binding: (headers) =>
      flag('SOL_SOCKET', 'SO_TIMESTAMPNS')(headers) ?? flag('SOL_SOCKET', 'SO_TIMESTAMP')(headers),
  }),

  /** Has each received datagram carry its mark. */
  receiveMark: readWrite({
    kinds: IP_DATAGRAMS,
    value: boolean,
    example: true,
    binding: flag('SOL_SOCKET', 'SO_RCVMARK'),
  }),

  /** Has each received datagram carry the count of those that the socket has dropped so far. */
  receiveDropCount: readWrite({
    kinds: IP_DATAGRAMS,
    value: boolean,
    example: true,
    binding: flag('SOL_SOCKET', 'SO_RXQ_OVFL'),
  }),

  /**
   * The receive buffer in bytes. Linux doubles the value, caps it by `net.core.rmem_max` and stops tuning the buffer
   * itself. On TCP set it before connect or listen, when the window scale is fixed.
   */
  receiveBufferSize: readWrite({
    kinds: ANY_SOCKET,
    value: integer(0, INT32_MAX),
    example: 4096,
    exampleReadsAs: 8192,
    irreversible: true,
    binding: int('SOL_SOCKET', 'SO_RCVBUF', SIGNED),
  }),

  /** The send buffer in bytes. Linux doubles the value, caps it by `net.core.wmem_max` and stops tuning the buffer. */
  sendBufferSize: readWrite({
    kinds: ANY_SOCKET,
    value: integer(0, INT32_MAX),
    example: 4096,
    exampleReadsAs: 8192,
    irreversible: true,
    binding: int('SOL_SOCKET', 'SO_SNDBUF', SIGNED),
  }),

  /** How the socket carries data. */
  socketType: readOnly({
    kinds: ANY_SOCKET,
    binding: () => ({ cNames: ['SO_TYPE'], get: (socket): SocketType | 'other' => socket.type }),
  }),

  /** The socket's address family. */
  socketFamily: readOnly({
    kinds: ANY_SOCKET,
    binding: () => ({ cNames: ['SO_DOMAIN'], get: (socket): SocketFamily | 'other' => socket.family }),
  }),

  /** A number that identifies the socket until the machine restarts, as `ss -e` and BPF programs see it. */
  socketCookie: readOnly({
    kinds: ANY_SOCKET,
    binding: cOption('SOL_SOCKET', 'SO_COOKIE', (level, option) => ({
      get: (socket): bigint => socket.getBytes(level, option, 8).readBigUInt64LE(),
    })),
  }),

  /** The `SocketError` that the socket's next call would report, or `null`. Reading it clears it. */
  pendingError: readOnly({
    kinds: ANY_SOCKET,
    readHasEffect: true,
    binding: cOption('SOL_SOCKET', 'SO_ERROR', (level, option) => ({
      get(socket): Error | null {
        const errno = socket.getInt(level, option);
        return errno === 0 ? null : socket.errorFromErrno(errno);
      },
    })),
  }),
};
