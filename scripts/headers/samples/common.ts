/**
 * What macOS, FreeBSD and Windows spell alike. A sample named after an option sets that option's example, and is
 * written here from the system's manual, not derived from the catalogue.
 */
import { bytes, type Call, either, option, type Samples, twins, type Value, value } from './sample.js';

export const in4 = (hostOrder: string): string => `{ .s_addr = __builtin_bswap32(${hostOrder}) }`;
const in6 = (list: string): string => `{ .s6_addr = { ${list} } }`;

export const LOOPBACK = '0x7f000001';
const [GROUP, SOURCE] = ['0xef010203', '0xc0000209'];
const [GROUP6, SOURCE6] = ['0xff, 0x05, [15] = 3', '0x20, 0x01, 0x0d, 0xb8, [15] = 9'];
export const MAPPED_GROUP = '[10] = 0xff, 0xff, 239, 1, 2, 3';

function sockaddrs(
  hasLength: boolean,
): Record<'sin' | 'sin6', (ip: string, port?: number, scope?: number) => Value> {
  const length = (prefix: string, type: string): string =>
    hasLength ? `.${prefix}_len = sizeof(${type}), ` : '';
  return {
    sin: (ip, port = 0) =>
      value(
        'struct sockaddr_in',
        `{ ${length('sin', 'struct sockaddr_in')} .sin_family = AF_INET, .sin_port = __builtin_bswap16(${port}),
          .sin_addr = ${in4(ip)} }`,
      ),
    sin6: (ip, port = 0, scope = 0) =>
      value(
        'struct sockaddr_in6',
        `{ ${length('sin6', 'struct sockaddr_in6')} .sin6_family = AF_INET6, .sin6_port = __builtin_bswap16(${port}),
          .sin6_addr = ${in6(ip)}, .sin6_scope_id = ${scope} }`,
      ),
  };
}

export function ipv6Request(group: string): Value {
  return value('struct ipv6_mreq', `{ .ipv6mr_multiaddr = ${in6(group)}, .ipv6mr_interface = 7 }`);
}

function addressSamples(hasLength: boolean): Samples {
  const { sin, sin6 } = sockaddrs(hasLength);
  const addresses = `.imr_multiaddr = ${in4(GROUP)}, .imr_interface = ${in4(LOOPBACK)}`;
  const bySource = (group: Value, source: Value): Value => ({
    ...value('struct group_source_req', '{ .gsr_interface = 7 }'),
    overlays: { gsr_group: group, gsr_source: source },
  });
  const joinAndLeave = (name: string, request: Value, level?: string): Call[] => [
    option(name, request, level),
    option(name.replace('ADD', 'DROP').replace('JOIN', 'LEAVE'), request, level),
  ];
  const byIndex = {
    ...value('struct group_req', '{ .gr_interface = 7 }'),
    overlays: { gr_group: sin(GROUP) },
  };
  return {
    'address 127.0.0.1:8080': [bytes(sin(LOOPBACK, 8080))],
    'address [fe80::1%7]:8080': [bytes(sin6('0xfe, 0x80, [15] = 1', 8080, 7))],
    'group by address': joinAndLeave('IP_ADD_MEMBERSHIP', value('struct ip_mreq', `{ ${addresses} }`)),
    'group by index': joinAndLeave('MCAST_JOIN_GROUP', byIndex, 'IPPROTO_IP'),
    'source by address': joinAndLeave(
      'IP_ADD_SOURCE_MEMBERSHIP',
      value('struct ip_mreq_source', `{ ${addresses}, .imr_sourceaddr = ${in4(SOURCE)} }`),
    ),
    'source by index': joinAndLeave(
      'MCAST_JOIN_SOURCE_GROUP',
      bySource(sin(GROUP), sin(SOURCE)),
      'IPPROTO_IP',
    ),
    'IPv6 group': joinAndLeave('IPV6_JOIN_GROUP', ipv6Request(GROUP6)),
    'IPv6 source': joinAndLeave(
      'MCAST_JOIN_SOURCE_GROUP',
      bySource(sin6(GROUP6), sin6(SOURCE6)),
      'IPPROTO_IPV6',
    ),
    'IPv4 group on IPv6': joinAndLeave('MCAST_JOIN_GROUP', byIndex, 'IPPROTO_IP'),
  };
}

/** `hasLength` says whether the system's addresses start with their length. */
export function commonSamples(hasLength: boolean): Samples {
  return {
    ...addressSamples(hasLength),
    ...either('broadcast', option('SO_BROADCAST')),
    ...either('fastOpen', option('TCP_FASTOPEN')),
    'ipv6Only ipv6': [option('IPV6_V6ONLY')],
    ...either('keepAlive', option('SO_KEEPALIVE')),
    ...either('keepAliveIdleMs', option('TCP_KEEPIDLE', 60)),
    ...either('keepAliveIntervalMs', option('TCP_KEEPINTVL', 7)),
    ...either('keepAliveProbes', option('TCP_KEEPCNT', 4)),
    ...either('lingerMs', option('SO_LINGER', value('struct linger', '{ .l_onoff = 1, .l_linger = 2 }'))),
    ...either('maxSegmentSize', option('TCP_MAXSEG', 1000)),
    // Interface 7 has the loopback address.
    ...twins(
      'multicastInterface',
      option('IP_MULTICAST_IF', value('struct in_addr', in4(LOOPBACK))),
      option('IPV6_MULTICAST_IF', 7),
    ),
    ...twins('multicastLoop', option('IP_MULTICAST_LOOP', 0), option('IPV6_MULTICAST_LOOP', 0)),
    ...twins('multicastTtl', option('IP_MULTICAST_TTL', 9), option('IPV6_MULTICAST_HOPS', 9)),
    ...either('noDelay', option('TCP_NODELAY')),
    ...either('outOfBandInline', option('SO_OOBINLINE')),
    ...either('receiveBufferSize', option('SO_RCVBUF', 4096)),
    ...twins('receiveTos', option('IP_RECVTOS'), option('IPV6_RECVTCLASS')),
    ...either('sendBufferSize', option('SO_SNDBUF', 4096)),
    ...twins('ttl', option('IP_TTL', 9), option('IPV6_UNICAST_HOPS', 9)),
  };
}
