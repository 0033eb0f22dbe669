import type { AddressInfo } from 'node:net';
import type { Headers } from '../../platforms/base/headers.js';
import { encodeMarks, encodePacketInfo } from '../../platforms/codecs/control.js';
import { unmapIp } from '../../platforms/codecs/ip.js';
import type { Kernel, Route } from '../kernel.js';
import { interfaceAddresses } from './interface-addresses.js';
import { bytesOfIp } from './unicast.js';

/** All the control messages of a send, or `undefined` if it has none. */
export function controlOf(
  headers: Headers,
  { from, interfaceIndex, marks, control = [] }: Route,
): Buffer | undefined {
  const messages = [...control];
  if (from) messages.push(encodePacketInfo(headers, from, interfaceIndex));
  if (marks) messages.push(...encodeMarks(headers, marks));
  return messages.length > 1 ? Buffer.concat(messages) : messages[0];
}

/**
 * For a system that cannot be told a datagram's interface: whether one to `to` leaves by that interface anyway, or stays
 * on this machine. Connecting a UDP socket sends nothing, and gives it an address of the interface that the routes pick.
 */
export function isRoutedThrough(
  kernel: Kernel,
  headers: Headers,
  to: AddressInfo,
  interfaceIndex: number,
): boolean {
  const address = unmapIp(to.address);
  const isIpv6 = address.includes(':');
  const fd = kernel.socket(isIpv6 ? 'ipv6' : 'ipv4', 'datagram', 0);
  try {
    kernel.setInt(fd, headers.number('SOL_SOCKET'), headers.number('SO_BROADCAST'), 1);
    // A raw socket's peer has no port.
    kernel.connect(fd, { address, family: isIpv6 ? 'IPv6' : 'IPv4', port: to.port || 1 });
    const source = bytesOfIp((kernel.localAddress(fd) as AddressInfo).address);
    const name = kernel.interfaces.nameOf(interfaceIndex);
    return (
      source.equals(bytesOfIp(address)) ||
      interfaceAddresses().some((each) => each.name === name && source.equals(bytesOfIp(each.address)))
    );
  } finally {
    kernel.close(fd);
  }
}
