/** Joining and leaving a multicast group, which C spells in five ways. */
import type { Headers } from '../base/headers.js';
import type { SocketAccess } from '../base/socket.js';
import { encodeAddress } from '../codecs/address.js';
import { ipToBytes, ipToBytes6 } from '../codecs/ip.js';
import { indexOfInterface, ipv4BytesOf, type NetworkInterface } from './network-interface.js';

/** The addresses are valid, of one family, and without zones. */
export interface Membership {
  readonly group: string;
  readonly source: string | undefined;
  /** 0 leaves the choice to the system. */
  readonly interface: NetworkInterface;
}

/** What a system's way of joining a group depends on. */
interface MulticastSystem {
  readonly headers: Headers;
  readonly mapsIpv4Groups?: true;
  readonly joinsPlainly?: true;
}

export type MembershipChange = 'join' | 'leave';

interface Request {
  readonly level: string;
  readonly options: Readonly<Record<MembershipChange, string>>;
  readonly struct: string;
  readonly fields: Readonly<Record<string, number | Uint8Array>>;
}

/** IPv4's own requests, which take an interface by its address. */
function byAddress({ group, source }: Membership, address: Buffer): Request {
  const fields = { imr_multiaddr: ipToBytes(group), imr_interface: address };
  return source === undefined
    ? {
        level: 'IPPROTO_IP',
        options: { join: 'IP_ADD_MEMBERSHIP', leave: 'IP_DROP_MEMBERSHIP' },
        struct: 'ip_mreq',
        fields,
      }
    : {
        level: 'IPPROTO_IP',
        options: { join: 'IP_ADD_SOURCE_MEMBERSHIP', leave: 'IP_DROP_SOURCE_MEMBERSHIP' },
        struct: 'ip_mreq_source',
        fields: { ...fields, imr_sourceaddr: ipToBytes(source) },
      };
}

function requestFor(
  { headers, mapsIpv4Groups }: MulticastSystem,
  socket: SocketAccess,
  membership: Membership,
): Request {
  const { group, source } = membership;
  const isIpv6 = group.includes(':');
  if (source === undefined && (isIpv6 || (mapsIpv4Groups && socket.family === 'ipv6'))) {
    return {
      level: 'IPPROTO_IPV6',
      options: { join: 'IPV6_JOIN_GROUP', leave: 'IPV6_LEAVE_GROUP' },
      struct: 'ipv6_mreq',
      fields: {
        ipv6mr_multiaddr: ipToBytes6(group),
        ipv6mr_interface: indexOfInterface(socket, membership.interface),
      },
    };
  }
  // The BSDs take no index of 0 in the requests below, so "any" is given as an address.
  const address = isIpv6 ? undefined : ipv4BytesOf(membership.interface || '0.0.0.0');
  if (address) return byAddress(membership, address);

  const index = indexOfInterface(socket, membership.interface);
  const level = isIpv6 ? 'IPPROTO_IPV6' : 'IPPROTO_IP';
  const sockaddr = (ip: string): Buffer =>
    encodeAddress(headers, { address: ip, family: isIpv6 ? 'IPv6' : 'IPv4', port: 0 }, socket.interfaces);
  return source === undefined
    ? {
        level,
        options: { join: 'MCAST_JOIN_GROUP', leave: 'MCAST_LEAVE_GROUP' },
        struct: 'group_req',
        fields: { gr_interface: index, gr_group: sockaddr(group) },
      }
    : {
        level,
        options: { join: 'MCAST_JOIN_SOURCE_GROUP', leave: 'MCAST_LEAVE_SOURCE_GROUP' },
        struct: 'group_source_req',
        fields: { gsr_interface: index, gsr_group: sockaddr(group), gsr_source: sockaddr(source) },
      };
}

export function changeMembership(
  platform: MulticastSystem,
  socket: SocketAccess,
  change: MembershipChange,
  membership: Membership,
): void {
  const { headers } = platform;
  const { level, options, struct, fields } = requestFor(platform, socket, membership);
  if (platform.joinsPlainly && struct !== 'ip_mreq' && struct !== 'ipv6_mreq') {
    const reason = "this kernel takes no source, and takes IPv4's interface only by its address";
    throw socket.refusal('ENOTSUP', 'setsockopt', reason);
  }
  socket.setBytes(
    headers.number(level),
    headers.number(options[change]),
    headers.struct(struct).encode(fields),
  );
}

/** Whether a join that failed with this code has found the membership there. Linux has another code for one with a source. */
export const foundMembership = (code: string, { source }: Membership): boolean =>
  code === 'EADDRINUSE' || (code === 'EADDRNOTAVAIL' && source !== undefined);
