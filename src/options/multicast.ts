/** Multicast membership. */
import { isIP } from 'node:net';
import { withContext } from '../../native/errors/context.js';
import type { SocketError } from '../../native/errors/socket-error.js';
import type { SocketRef } from '../../native/socket-ref.js';
import { errors, platform } from '../../native/system.js';
import { checkKeys, invalidType, invalidValue, show } from '../../platforms/base/arguments.js';
import {
  changeMembership,
  foundMembership,
  type Membership,
  type MembershipChange,
} from '../../platforms/bindings/membership.js';
import { type NetworkInterface, networkInterface } from '../../platforms/bindings/network-interface.js';
import { ipToBytes, unmapIp } from '../../platforms/codecs/ip.js';
import { type HeldSocket, heldSocketOf } from './held-socket.js';
import { borrow, type Target } from './target.js';

/** Which of a group's traffic a membership is for. */
export interface MembershipOptions {
  /** The interface to receive on. Without one, the system picks the one that the group is routed through. */
  readonly interface?: NetworkInterface | undefined;
  /** Receive from this sender alone. Join again to add another. */
  readonly source?: string | undefined;
}

const MAX_ADDRESS_LENGTH = 300;

const NO_INTERFACE =
  'the interface does not exist or, with none given, the group has no route: give { interface }';
const CURES: Readonly<Record<MembershipChange, Readonly<Record<string, string>>>> = {
  join: {
    EADDRINUSE: 'the socket is a member already',
    EADDRNOTAVAIL:
      'the socket has this membership already, or { interface } must name one that carries multicast',
    EINVAL: 'a socket cannot join one group both with and without a source',
    ENODEV: NO_INTERFACE,
    ENOBUFS:
      'the socket has as many memberships as the system allows (on Linux, net.ipv4.igmp_max_memberships)',
  },
  leave: {
    EADDRNOTAVAIL: 'the socket has no such membership: give the interface and source that it joined with',
    EINVAL: 'the socket has no such membership: give the interface and source that it joined with',
    ENODEV: NO_INTERFACE,
  },
};

function parseIp(value: unknown, name: string): { ip: string; zone: string | undefined } {
  if (typeof value !== 'string') throw invalidType(name, 'an IP address', value);
  if (value.length > MAX_ADDRESS_LENGTH || !isIP(value))
    throw invalidValue(`${name} must be an IP address, without a port; received ${show(value)}`);
  const [ip = '', zone] = value.split('%');
  return { ip: unmapIp(ip), zone };
}

function isMulticast(ip: string): boolean {
  const [first = 0] = ipToBytes(ip);
  return ip.includes(':') ? first === 0xff : first >> 4 === 0xe;
}

function parseSource(value: unknown, group: string): string {
  const { ip } = parseIp(value, 'source');
  if (isIP(ip) !== isIP(group) || isMulticast(ip))
    throw invalidValue(`source must be a sender's IPv${isIP(group)} address; received ${show(value)}`);
  return ip;
}

function parseMembership(address: unknown, options: unknown = {}): Membership {
  const { ip: group, zone } = parseIp(address, 'group');
  if (!isMulticast(group))
    throw invalidValue(`group must be in 224.0.0.0/4 or ff00::/8; received ${show(address)}`);
  const given = checkKeys(options, 'options', ['interface', 'source']);
  if (zone !== undefined && given.interface !== undefined)
    throw invalidValue(`The interface is given twice: as an option, and as the zone of ${show(address)}`);
  const fromZone = zone === undefined ? 0 : `::%${zone}`;
  return {
    group,
    source: given.source === undefined ? undefined : parseSource(given.source, group),
    interface: networkInterface.check(
      given.interface === undefined ? fromZone : given.interface,
      'interface',
    ),
  };
}

/** The socket may have the membership from another worker, which also must not lose it. */
function changeOnHeld(
  held: HeldSocket,
  socket: SocketRef,
  direction: MembershipChange,
  membership: Membership,
): void {
  const isMember = held.isMember(membership);
  if (direction === 'leave' && !isMember)
    throw errors().refusal('EADDRNOTAVAIL', 'setsockopt', CURES.leave.EADDRNOTAVAIL as string);
  try {
    if (direction === 'join') changeMembership(platform(), socket, direction, membership);
  } catch (error) {
    if (isMember || !foundMembership((error as SocketError).code, membership)) throw error;
  }
  held.noteMembership(membership, direction === 'join');
}

function change(direction: MembershipChange, target: unknown, group: unknown, options: unknown): void {
  const membership = parseMembership(group, options);
  try {
    const socket = borrow(target);
    if (socket.kind !== 'udp' && socket.kind !== 'raw')
      throw errors().refusal('ENOPROTOOPT', 'setsockopt', 'multicast is for UDP and raw sockets');
    if (socket.family === 'ipv4' && isIP(membership.group) === 6)
      throw invalidValue(`An IPv4 socket cannot use the IPv6 group ${show(group)}`);
    const held = heldSocketOf(socket);
    if (held) changeOnHeld(held, socket, direction, membership);
    else changeMembership(platform(), socket, direction, membership);
  } catch (error) {
    throw withContext(error, {
      option: `${direction}Group`,
      address: membership.group,
      cures: CURES[direction],
    });
  }
}

/** Has a UDP socket receive what is sent to a multicast group, on the port that the socket is bound to. */
export function joinGroup(target: Target, group: string, options?: MembershipOptions): void {
  change('join', target, group, options);
}

/** Ends a membership. Give the interface and source that `joinGroup` was given. Closing a socket ends all of its own. */
export function leaveGroup(target: Target, group: string, options?: MembershipOptions): void {
  change('leave', target, group, options);
}
