/** Options at the socket level. */
import { INT32_MAX, UINT32_MAX } from '../base/arguments.js';
import { cString, emptyAsNull, flag, int, linger } from '../bindings/c-options.js';
import { boolean, integer, orNull, text } from '../bindings/values.js';
import { SIGNED, UNSIGNED } from '../codecs/scalars.js';
import { ANY_SOCKET, IP_DATAGRAMS, IP_SOCKETS, readWrite, TCP } from './entry.js';

// FreeBSD keeps the time in a short; nine hours is far past any use.
const MAX_LINGER_SECONDS = 32_767;
const MAX_INTERFACE_NAME_BYTES = 15;

const DEVICE_PRIVILEGE =
  'CAP_NET_RAW is needed to change it once it is set, and before Linux 5.7 to set it at all';

export const socketOptions = {
  /**
   * Lets the socket bind to a port on which old connections are still closing. On UDP it lets several sockets bind
   * one address. Set it before bind. A Windows TCP socket may always rebind, so there it is never set and reads `true`.
   */
  reuseAddress: readWrite({
    kinds: IP_SOCKETS,
    value: boolean,
    example: true,
    beforeBind: true,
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
    beforeBind: true,
    binding: flag('SOL_SOCKET', 'SO_REUSEPORT'),
  }),

  /** Keeps any other socket from binding to the same port, whatever options it sets. Set it before bind. */
  exclusiveAddressUse: readWrite({
    kinds: IP_SOCKETS,
    value: boolean,
    example: true,
    beforeBind: true,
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
   * closes on the thread pool instead, and on Windows nothing else takes such a time. With 0, closing resets the
   * connection. `null` is off. Rounded up to seconds.
   */
  lingerMs: readWrite({
    kinds: ANY_SOCKET,
    value: orNull(integer(0, MAX_LINGER_SECONDS * 1000)),
    example: 2000,
    binding: linger('SO_LINGER'),
  }),

  /** Allows sending to a broadcast address. */
  broadcast: readWrite({
    kinds: IP_DATAGRAMS,
    value: boolean,
    example: true,
    binding: flag('SOL_SOCKET', 'SO_BROADCAST'),
  }),

  /** Sends only to hosts on a directly attached network, never through a gateway. */
  dontRoute: readWrite({
    kinds: IP_SOCKETS,
    value: boolean,
    example: true,
    binding: flag('SOL_SOCKET', 'SO_DONTROUTE'),
  }),

  /** Leaves TCP's urgent byte in the stream, where Node would otherwise skip it. */
  outOfBandInline: readWrite({
    kinds: ['tcp', 'unix'],
    value: boolean,
    example: true,
    binding: flag('SOL_SOCKET', 'SO_OOBINLINE'),
  }),

  /**
   * Labels the socket's packets for routing rules and firewalls on this machine. Needs `CAP_NET_ADMIN`; from Linux 5.17
   * `CAP_NET_RAW` serves too.
   */
  mark: readWrite({
    kinds: ANY_SOCKET,
    value: integer(0, UINT32_MAX),
    example: 7,
    binding: int('SOL_SOCKET', 'SO_MARK', UNSIGNED),
    cures: { EPERM: 'CAP_NET_ADMIN is needed, or from Linux 5.17 CAP_NET_RAW' },
  }),

  /**
   * The queueing priority of the socket's packets on this machine. Above 6 needs `CAP_NET_ADMIN`; from Linux 5.17
   * `CAP_NET_RAW` serves too.
   */
  priority: readWrite({
    kinds: ANY_SOCKET,
    value: integer(0, UINT32_MAX),
    example: 3,
    perConnection: true,
    binding: int('SOL_SOCKET', 'SO_PRIORITY', UNSIGNED),
    cures: { EPERM: 'above 6, CAP_NET_ADMIN is needed, or from Linux 5.17 CAP_NET_RAW' },
  }),

  /**
   * Sends and receives through this interface alone; `null` is any. Without privilege it can be set only once, and
   * before Linux 5.7 not at all.
   */
  bindToDevice: readWrite({
    kinds: IP_SOCKETS,
    value: orNull(text(MAX_INTERFACE_NAME_BYTES)),
    example: 'lo',
    beforeBind: true,
    binding: emptyAsNull(cString('SOL_SOCKET', 'SO_BINDTODEVICE', MAX_INTERFACE_NAME_BYTES + 1)),
    cures: {
      EPERM: DEVICE_PRIVILEGE,
      ENODEV: 'no network interface has that name',
      ENXIO: 'no network interface has that name',
    },
  }),

  /** `bindToDevice` by the interface's index; 0 is any. Each of the two reads what the other has set. */
  bindToInterfaceIndex: readWrite({
    kinds: IP_SOCKETS,
    value: integer(0, INT32_MAX),
    example: 1,
    beforeBind: true,
    binding: int('SOL_SOCKET', 'SO_BINDTOIFINDEX', SIGNED),
    cures: { EPERM: DEVICE_PRIVILEGE },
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

  /** Has a read that finds no data poll the network device itself, a blocking one for up to this long; 0 is off. */
  busyPollUs: readWrite({
    kinds: IP_SOCKETS,
    value: integer(0, INT32_MAX),
    example: 50,
    binding: int('SOL_SOCKET', 'SO_BUSY_POLL', SIGNED),
    cures: { EPERM: 'CAP_NET_ADMIN is needed to raise it' },
  }),

  /**
   * Set on a `reusePort` socket, it prefers that socket for traffic that this processor handles; -1 is none. On a
   * connection it reads as the processor that handled the last packet.
   */
  incomingCpu: readWrite({
    kinds: IP_SOCKETS,
    value: integer(-1, INT32_MAX),
    example: 0,
    binding: int('SOL_SOCKET', 'SO_INCOMING_CPU', SIGNED),
  }),

  /**
   * The most bytes a second to send; 4294967295, the default, is no limit. On Linux, UDP obeys it only under the `fq`
   * queueing discipline. FreeBSD needs a kernel built with `RATELIMIT`, and a device that paces.
   */
  maxPacingRate: readWrite({
    kinds: IP_SOCKETS,
    value: integer(1, UINT32_MAX),
    example: 1_000_000,
    perConnection: true,
    binding: int('SOL_SOCKET', 'SO_MAX_PACING_RATE', UNSIGNED),
  }),

  /**
   * Has a write to a closed connection fail without raising SIGPIPE. Node ignores that signal, and the sockets that
   * this package makes have the option on already.
   */
  noSigPipe: readWrite({
    kinds: ANY_SOCKET,
    value: boolean,
    example: false,
    binding: flag('SOL_SOCKET', 'SO_NOSIGPIPE'),
  }),
};
