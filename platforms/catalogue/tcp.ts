/** Options of TCP. */
import { INT32_MAX } from '../arguments.js';
import { SECONDS, SIGNED } from '../codecs/scalars.js';
import { cString, flag, int } from './bindings.js';
import { readOnly, readWrite, TCP } from './entry.js';
import { acceptQueue, tcpInfo } from './tcp-info.js';
import { boolean, integer, text } from './values.js';

// Linux's limits, which the other systems can hold too.
const MAX_KEEP_ALIVE_MS = 32_767_000;
const MAX_KEEP_ALIVE_PROBES = 127;
const MAX_CONGESTION_NAME_BYTES = 15;

export const tcpOptions = {
  /** Sends small writes at once, instead of holding them until earlier data is acknowledged. */
  noDelay: readWrite({
    kinds: TCP,
    value: boolean,
    example: true,
    perConnection: true,
    binding: flag('IPPROTO_TCP', 'TCP_NODELAY'),
  }),

  /** How long a connection is idle before the first keep-alive probe. Needs `keepAlive`. Rounded up to seconds. */
  keepAliveIdleMs: readWrite({
    kinds: TCP,
    value: integer(1, MAX_KEEP_ALIVE_MS),
    example: 60_000,
    perConnection: true,
    binding: int('IPPROTO_TCP', 'TCP_KEEPIDLE', SECONDS),
  }),

  /** The time between keep-alive probes that get no answer. Needs `keepAlive`. Rounded up to seconds. */
  keepAliveIntervalMs: readWrite({
    kinds: TCP,
    value: integer(1, MAX_KEEP_ALIVE_MS),
    example: 7000,
    perConnection: true,
    binding: int('IPPROTO_TCP', 'TCP_KEEPINTVL', SECONDS),
  }),

  /** How many keep-alive probes go unanswered before the connection fails. Needs `keepAlive`. */
  keepAliveProbes: readWrite({
    kinds: TCP,
    value: integer(1, MAX_KEEP_ALIVE_PROBES),
    example: 4,
    perConnection: true,
    binding: int('IPPROTO_TCP', 'TCP_KEEPCNT', SIGNED),
  }),

  /**
   * How long sent data may go unacknowledged before the connection fails with `ETIMEDOUT`; 0 is the system's default.
   * It notices a peer that vanishes during a write, which keep-alive does not. Outside Linux, rounded up to seconds.
   */
  userTimeoutMs: readWrite({
    kinds: TCP,
    value: integer(0, INT32_MAX),
    example: 5000,
    perConnection: true,
    binding: int('IPPROTO_TCP', 'TCP_USER_TIMEOUT', SIGNED),
  }),

  /** The largest segment to send, in bytes; 0 leaves it to the path. Set before connect or listen, it binds the peer too. */
  maxSegmentSize: readWrite({
    kinds: TCP,
    value: integer(0, 65_535),
    example: 1000,
    irreversible: true,
    binding: int('IPPROTO_TCP', 'TCP_MAXSEG', SIGNED),
    cures: { EINVAL: 'Linux takes 0, or 88 to 32767' },
  }),

  /** The congestion control algorithm, such as `'cubic'` or `'bbr'`. */
  congestion: readWrite({
    kinds: TCP,
    value: text(MAX_CONGESTION_NAME_BYTES),
    example: 'reno',
    binding: cString('IPPROTO_TCP', 'TCP_CONGESTION', MAX_CONGESTION_NAME_BYTES + 1),
    cures: {
      ENOENT: 'net.ipv4.tcp_available_congestion_control lists the algorithms',
      EPERM: 'CAP_NET_ADMIN is needed for one that is not in net.ipv4.tcp_allowed_congestion_control',
    },
  }),

  /**
   * Lets a listener take data in the handshake. On Linux it is the length of the queue for such handshakes, and needs
   * bit 2 of `net.ipv4.tcp_fastopen`; elsewhere any number above 0 switches it on.
   */
  fastOpen: readWrite({
    kinds: TCP,
    value: integer(0, INT32_MAX),
    example: 16,
    binding: int('IPPROTO_TCP', 'TCP_FASTOPEN', SIGNED),
    cures: { EINVAL: 'fastOpen is for a listener, not a connection' },
  }),

  /**
   * Has a listener hold a connection back until its first data arrives, for up to this long; 0 is off. The kernel
   * rounds it up to a number of retransmissions.
   */
  deferAcceptMs: readWrite({
    kinds: TCP,
    value: integer(0, INT32_MAX),
    example: 3000,
    binding: int('IPPROTO_TCP', 'TCP_DEFER_ACCEPT', SECONDS),
  }),

  /** The kernel's statistics: `state`, `rttUs`, `totalRetransmits`, `bytesAcked`, `bytesReceived` and more. */
  tcpInfo: readOnly({ kinds: TCP, binding: tcpInfo }),

  /** `{ length, limit }` of the connections that wait for a listener to accept them. */
  acceptQueue: readOnly({ kinds: TCP, binding: acceptQueue }),
};
