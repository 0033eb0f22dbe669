/** The addresses and the interface of a datagram, which the BSDs take only where the socket has none of its own. */
import type { AddressInfo } from 'node:net';
import { hasCode } from '../../platforms/base/socket.js';
import { IPV4_BYTES } from '../../platforms/codecs/ip.js';
import { interfaceAddresses } from '../common/interface-addresses.js';
import { isRoutedThrough } from '../common/route.js';
import { bytesOfIp, isMulticast, isWildcard } from '../common/unicast.js';
import type { PosixSystem } from '../ffi/libc.js';
import type { Kernel, Route } from '../kernel.js';

const hasSameIp = (one: { address: string }, other: { address: string }): boolean =>
  bytesOfIp(one.address).equals(bytesOfIp(other.address));

/** `hasIpv4Interface` says that the message for an IPv4 datagram's source can name an interface in its place, as on macOS. */
export function createRoutedSend(
  { errors, headers }: PosixSystem,
  posix: Kernel,
  hasIpv4Interface: boolean,
): Kernel['send'] {
  /**
   * On a socket that has an IP address, FreeBSD refuses any source, even that one. macOS sends the datagram, and then
   * leaves the socket disconnected and bound to every interface.
   */
  function sourceToName(fd: number, from: AddressInfo): AddressInfo | undefined {
    if (isWildcard(from.address)) return undefined;
    const local = posix.localAddress(fd) as AddressInfo;
    if (hasSameIp(local, from)) return undefined;
    if (!isWildcard(local.address)) {
      const reason = `a socket on ${local.address} cannot send from ${from.address} on this system; bind it to the wildcard and do not connect it`;
      throw errors.refusal('EINVAL', 'sendmsg', reason);
    }
    // FreeBSD takes a source only from a socket that has a port.
    if (local.port === 0) posix.bind(fd, local);
    return from;
  }

  function goesToPeer(fd: number, { to }: Route): boolean {
    const peer = posix.remoteAddress(fd);
    if (typeof to !== 'object' || typeof peer !== 'object') return to === peer;
    return 'port' in to && to.port === peer.port && hasSameIp(to, peer);
  }

  const send: Kernel['send'] = (fd, bytes, route) => {
    try {
      return posix.send(fd, bytes, route);
    } catch (error) {
      // A connected socket takes no destination, not even its peer, to which an echo names it.
      if (!route || !hasCode(error, 'EISCONN') || !goesToPeer(fd, route)) throw error;
      return posix.send(fd, bytes, { ...route, to: undefined });
    }
  };

  /** The socket has the interface for the moment of the send. */
  function sendToGroup(fd: number, bytes: Uint8Array, route: Route, index: number): number | undefined {
    const [level, option] = [headers.number('IPPROTO_IP'), headers.number('IP_MULTICAST_IF')];
    const request = headers.struct('ip_mreqn');
    const before = posix.getBytes(fd, level, option, request.size);
    posix.setBytes(fd, level, option, request.encode({ imr_ifindex: index }));
    try {
      return send(fd, bytes, route);
    } finally {
      posix.setBytes(fd, level, option, before);
    }
  }

  /** Given an interface, macOS sends from its address whatever source is named, and unbinds the socket as it does for a source. */
  function mayNameInterface(local: AddressInfo, source: AddressInfo | undefined, index: number): boolean {
    if (!hasIpv4Interface || !isWildcard(local.address)) return false;
    if (!source) return true;
    const name = posix.interfaces.nameOf(index);
    const own = interfaceAddresses().filter((each) => each.name === name && !each.address.includes(':'));
    return own.length === 1 && own.every((each) => hasSameIp(each, source));
  }

  function sendByIpv4Interface(
    fd: number,
    bytes: Uint8Array,
    given: Route,
    plain: Route,
    index: number,
  ): number | undefined {
    const local = posix.localAddress(fd) as AddressInfo;
    const to = (given.to ?? posix.remoteAddress(fd)) as AddressInfo | undefined;
    // Without a peer the send fails anyway.
    if (!to) return send(fd, bytes, plain);
    // An IPv6 socket takes no option of IPv4's.
    if (local.family === 'IPv4' && isMulticast(to.address)) return sendToGroup(fd, bytes, plain, index);
    if (mayNameInterface(local, plain.from, index)) return send(fd, bytes, given);
    if (isRoutedThrough(posix, headers, to, index)) return send(fd, bytes, plain);
    const reason = `this system cannot send this IPv4 datagram by another 'interface' than the one that ${to.address} is routed through`;
    throw errors.refusal('ENOTSUP', 'sendmsg', reason);
  }

  return (fd, bytes, given) => {
    if (!given?.from) return send(fd, bytes, given);
    const { from, interfaceIndex } = given;
    const plain = { ...given, from: sourceToName(fd, from), interfaceIndex: undefined };
    if (!interfaceIndex) return send(fd, bytes, plain);
    if (bytesOfIp(from.address).length === IPV4_BYTES)
      return sendByIpv4Interface(fd, bytes, given, plain, interfaceIndex);
    return send(fd, bytes, { ...given, from: plain.from ?? { ...from, address: '::' } });
  };
}
