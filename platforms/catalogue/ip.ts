/** Options of IPv4 and IPv6. One name covers both twins. */
import { BOOLEAN, enumeration, type Scalar, SIGNED } from '../codecs/scalars.js';
import { flag, int, ipInt } from './bindings.js';
import { IP_DATAGRAMS, IP_SOCKETS, readOnly, readWrite, TCP } from './entry.js';
import { originalDestination } from './original-destination.js';
import { PORT_RANGE, portRange } from './port-range.js';
import { boolean, choice, integer, orNull } from './values.js';

/** Whether and how a socket discovers the largest packet that its path carries. */
export type PathMtuDiscovery = 'dont' | 'want' | 'do' | 'probe' | 'interface' | 'omit';

// IPv6 has its own names for the same numbers.
const PATH_MTU_MODES: Readonly<Record<PathMtuDiscovery, string>> = {
  dont: 'IP_PMTUDISC_DONT',
  want: 'IP_PMTUDISC_WANT',
  do: 'IP_PMTUDISC_DO',
  probe: 'IP_PMTUDISC_PROBE',
  interface: 'IP_PMTUDISC_INTERFACE',
  omit: 'IP_PMTUDISC_OMIT',
};

export const ipOptions = {
  /** Keeps an IPv6 socket from also carrying IPv4. Set it before bind. */
  ipv6Only: readWrite({
    kinds: IP_SOCKETS,
    family: 'ipv6',
    value: boolean,
    example: true,
    binding: flag('IPPROTO_IPV6', 'IPV6_V6ONLY'),
    cures: { EINVAL: 'ipv6Only must be set before bind' },
  }),

  /** The number of hops that a unicast packet may travel. */
  ttl: readWrite({
    kinds: IP_SOCKETS,
    value: integer(1, 255),
    example: 9,
    binding: ipInt('IP_TTL', 'IPV6_UNICAST_HOPS', SIGNED),
  }),

  /**
   * The type-of-service byte, which IPv6 calls the traffic class: DSCP in its six high bits. TCP keeps the two low
   * bits for itself. On Linux it also overwrites `priority`.
   */
  tos: readWrite({
    kinds: IP_SOCKETS,
    value: integer(0, 255),
    example: 0x20,
    binding: ipInt('IP_TOS', 'IPV6_TCLASS', SIGNED),
  }),

  /** The number of hops that a multicast datagram may travel. The default, 1, keeps it on the local network. */
  multicastTtl: readWrite({
    kinds: IP_DATAGRAMS,
    value: integer(0, 255),
    example: 9,
    binding: ipInt('IP_MULTICAST_TTL', 'IPV6_MULTICAST_HOPS', SIGNED),
  }),

  /** Delivers the socket's multicast datagrams to this machine too. Windows applies it on the receiving socket. */
  multicastLoop: readWrite({
    kinds: IP_DATAGRAMS,
    value: boolean,
    example: false,
    binding: ipInt('IP_MULTICAST_LOOP', 'IPV6_MULTICAST_LOOP', BOOLEAN),
  }),

  /**
   * Lets the socket bind to an address that is not this machine's, and take connections that a TPROXY rule sends
   * it. Needs `CAP_NET_ADMIN`.
   */
  transparent: readWrite({
    kinds: IP_SOCKETS,
    value: boolean,
    example: true,
    binding: ipInt('IP_TRANSPARENT', 'IPV6_TRANSPARENT', BOOLEAN),
    cures: { EPERM: 'CAP_NET_ADMIN or CAP_NET_RAW is needed' },
  }),

  /**
   * Narrows the ports from which the kernel picks this socket's own; `null` lifts that. A bound outside
   * `net.ipv4.ip_local_port_range` has no effect.
   */
  localPortRange: readWrite({
    kinds: IP_SOCKETS,
    value: orNull(portRange),
    example: { low: 40_000, high: 40_100 },
    binding: int('IPPROTO_IP', 'IP_LOCAL_PORT_RANGE', PORT_RANGE),
  }),

  /** Whether packets may be fragmented, and whether the path's MTU is learned. `'do'` refuses to fragment. */
  pathMtuDiscovery: readWrite({
    kinds: IP_SOCKETS,
    value: choice(Object.keys(PATH_MTU_MODES) as PathMtuDiscovery[]),
    example: 'probe',
    binding: ipInt(
      'IP_MTU_DISCOVER',
      'IPV6_MTU_DISCOVER',
      (headers) => enumeration(headers, PATH_MTU_MODES) as Scalar<PathMtuDiscovery>,
    ),
  }),

  /** Has each received datagram carry the address that it was sent to, and the interface that it came in on. */
  receivePacketInfo: readWrite({
    kinds: IP_DATAGRAMS,
    value: boolean,
    example: true,
    binding: ipInt('IP_PKTINFO', 'IPV6_RECVPKTINFO', BOOLEAN),
  }),

  /** Has each received datagram carry the address and port that it was sent to, before any TPROXY rule. */
  receiveOriginalDestination: readWrite({
    kinds: IP_DATAGRAMS,
    value: boolean,
    example: true,
    binding: ipInt('IP_ORIGDSTADDR', 'IPV6_ORIGDSTADDR', BOOLEAN),
  }),

  /** Has each received datagram carry its type-of-service byte. */
  receiveTos: readWrite({
    kinds: IP_DATAGRAMS,
    value: boolean,
    example: true,
    binding: ipInt('IP_RECVTOS', 'IPV6_RECVTCLASS', BOOLEAN),
  }),

  /** Has each received datagram carry the number of hops that it had left. */
  receiveTtl: readWrite({
    kinds: IP_DATAGRAMS,
    value: boolean,
    example: true,
    binding: ipInt('IP_RECVTTL', 'IPV6_RECVHOPLIMIT', BOOLEAN),
  }),

  /**
   * The address that the client dialled, if a firewall rule redirected the connection here. `null` if none did, and
   * on the connecting end.
   */
  originalDestination: readOnly({ kinds: TCP, binding: originalDestination }),
};
