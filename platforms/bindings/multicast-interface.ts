/** The interface that multicast leaves through. IPv4 knows it by an address, and IPv6 by its index. */
import { isIPv4 } from 'node:net';
import type { SocketAccess } from '../base/socket.js';
import { ipToBytes, ipToText, IPV4_BYTES } from '../codecs/ip.js';
import type { BindingSource } from './binding.js';
import { cOption, getWhole, twins } from './c-options.js';
import { indexOfInterface, ipv4BytesOf, type NetworkInterface } from './network-interface.js';

type Choice = NetworkInterface | null;

export const MAX_INDEX_AS_ADDRESS = 0xff_ffff;

/** Linux reports only the address that it was given, so an interface that has one is given by both. */
function firstIpv4Of(socket: SocketAccess, index: number): Buffer {
  const owner = socket.interfaces.nameOf(index);
  const found = socket.interfaceAddresses().find(({ name, address }) => name === owner && isIPv4(address));
  return found ? ipToBytes(found.address) : Buffer.alloc(IPV4_BYTES);
}

const forIpv4 = cOption<Choice>('IPPROTO_IP', 'IP_MULTICAST_IF', (level, option, headers) => ({
  get(socket): Choice {
    const bytes = getWhole(socket, level, option, IPV4_BYTES);
    return bytes.readUInt32BE() === 0 ? null : ipToText(bytes);
  },
  set(socket, chosen): void {
    const address = ipv4BytesOf(chosen ?? '0.0.0.0');
    if (address) return socket.setBytes(level, option, address);
    const index = indexOfInterface(socket, chosen ?? 0);
    const fields = { imr_address: firstIpv4Of(socket, index), imr_ifindex: index };
    socket.setBytes(level, option, headers.struct('ip_mreqn').encode(fields));
  },
}));

/** Windows has no `ip_mreqn`. It reads an address in 0.0.0.0/8 as an index, and reports one in its own byte order. */
const forWinsockIpv4 = cOption<Choice>('IPPROTO_IP', 'IP_MULTICAST_IF', (level, option) => ({
  get(socket): Choice {
    const bytes = getWhole(socket, level, option, IPV4_BYTES);
    const index = Math.min(bytes.readUInt32LE(), bytes.readUInt32BE());
    if (index === 0) return null;
    return index <= MAX_INDEX_AS_ADDRESS ? index : ipToText(bytes);
  },
  set(socket, chosen): void {
    const address = ipv4BytesOf(chosen ?? 0);
    const bytes = address ?? Buffer.alloc(IPV4_BYTES);
    if (!address) bytes.writeUInt32BE(indexOfInterface(socket, chosen ?? 0));
    socket.setBytes(level, option, bytes);
  },
}));

const forIpv6 = cOption<Choice>('IPPROTO_IPV6', 'IPV6_MULTICAST_IF', (level, option) => ({
  get: (socket): Choice => socket.getInt(level, option) || null,
  set: (socket, chosen): void => socket.setInt(level, option, indexOfInterface(socket, chosen ?? 0)),
}));

export const multicastInterface: BindingSource<Choice> = twins(forIpv4, forIpv6);
export const winsockMulticastInterface: BindingSource<Choice> = twins(forWinsockIpv4, forIpv6);
