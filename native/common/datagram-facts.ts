/** Turns what the kernel says about a received datagram into its sender and its further fields. */
import type { AddressInfo } from 'node:net';
import { BoundedCache } from '../../platforms/base/bounded-cache.js';
import type { Headers } from '../../platforms/base/headers.js';
import {
  type AnyAddress,
  hasRawAddresses,
  type Interfaces,
  type SocketAddress,
} from '../../platforms/base/socket.js';
import { decodeAddress } from '../../platforms/codecs/address.js';
import { type Ancillary, ancillaryDecoder } from '../../platforms/codecs/ancillary.js';
import type { DatagramFacts, KnownSocket } from '../kernel.js';
import { isUnicast } from './unicast.js';

export type SenderDecoder = (names: Buffer, start: number, length: number) => AnyAddress;
export type Facts = DatagramFacts & { readonly segmentSize?: number };

/** Holds every control message that the `receive…` options can add to one datagram. */
export const CONTROL_BYTES = 512;
const MAX_REMEMBERED_SENDERS = 1024;
/** Asking for an interface's name takes three system calls, but an interface may be renamed. */
const NAME_REMEMBERED_MS = 100;
const LINK_LOCAL = /^fe[89ab][\da-f]:/;

/** Making an address's text costs more than receiving its datagram, so recent ones are remembered. */
export function senderDecoder(headers: Headers, socket: KnownSocket): SenderDecoder {
  if (hasRawAddresses(socket.shape))
    return (names, start, length) => Buffer.from(names.subarray(start, start + length));
  if (socket.family === 'ipv4') return ipv4SenderDecoder(headers);
  const known = new BoundedCache<string, SocketAddress>(MAX_REMEMBERED_SENDERS);
  return (names, start, length) => {
    const key = names.toString('latin1', start, start + length);
    const sender =
      known.get(key) ??
      known.keep(key, decodeAddress(headers, names.subarray(start, start + length), socket.interfaces) ?? '');
    return typeof sender === 'string' ? sender : { ...sender };
  };
}

function ipv4SenderDecoder(headers: Headers): SenderDecoder {
  const struct = headers.struct('sockaddr_in');
  const [ipOffset, portOffset] = [struct.offsetOf('sin_addr'), struct.offsetOf('sin_port')];
  let [lastIp, address] = [0, '0.0.0.0'];
  return (names, start) => {
    const ip = names.readInt32BE(start + ipOffset);
    if (ip !== lastIp) address = `${ip >>> 24}.${(ip >>> 16) & 0xff}.${(ip >>> 8) & 0xff}.${ip & 0xff}`;
    lastIp = ip;
    return { address, family: 'IPv4', port: names.readUInt16BE(start + portOffset) };
  };
}

function interfaceNamer(interfaces: Interfaces): (index: number) => string {
  const names = new Map<number, string>();
  let until = 0;
  return (index) => {
    const now = performance.now();
    if (now > until) {
      names.clear();
      until = now + NAME_REMEMBERED_MS;
    }
    if (!names.has(index)) names.set(index, interfaces.nameOf(index) ?? String(index));
    return names.get(index) as string;
  };
}

/** Only Linux names a local address for a broadcast or a multicast, and only for IPv4. */
function replyIpOf(
  destinationIp: string,
  localIp: string | undefined,
  zone: string | undefined,
): string | undefined {
  if (localIp !== undefined && localIp !== '0.0.0.0') return localIp;
  if (!isUnicast(destinationIp)) return undefined;
  return zone !== undefined && LINK_LOCAL.test(destinationIp) ? `${destinationIp}%${zone}` : destinationIp;
}

function factsDecoder(headers: Headers, socket: KnownSocket): (control: Buffer) => Facts {
  const decode = ancillaryDecoder(headers, socket.interfaces);
  const nameOf = interfaceNamer(socket.interfaces);
  const local = socket.localAddress() as AddressInfo;

  /** A dual-stack socket's IPv4 addresses are mapped, as its senders' are. */
  const inSocketFamily = (ip: string, port: number): AddressInfo => ({
    address: local.family === 'IPv6' && !ip.includes(':') ? `::ffff:${ip}` : ip,
    family: local.family,
    port,
  });

  // Most datagrams come with the same bytes as the one before, and comparing those costs less than reading them.
  let last = { control: Buffer.alloc(0), ancillary: {} as Ancillary };

  return (control) => {
    if (!control.equals(last.control)) last = { control: Buffer.from(control), ancillary: decode(control) };
    const { destinationIp, localIp, originalDestination, interfaceIndex, ...plain } = last.ancillary;
    const ip = originalDestination?.address ?? destinationIp;
    // The index is 0 for a datagram that was queued before the option was set.
    const name = interfaceIndex ? nameOf(interfaceIndex) : undefined;
    const replyIp =
      destinationIp !== undefined && socket.canNameSource
        ? replyIpOf(destinationIp, localIp, name)
        : undefined;
    return Object.assign(
      plain,
      ip !== undefined && { destination: inSocketFamily(ip, originalDestination?.port ?? local.port) },
      replyIp !== undefined && { replyFrom: inSocketFamily(replyIp, local.port) },
      name !== undefined && { interface: name },
    );
  };
}

const decoders = new WeakMap<KnownSocket, (control: Buffer) => Facts>();

/** What the control messages of one of the socket's datagrams say. */
export function factsOf(headers: Headers, socket: KnownSocket, control: Buffer): Facts {
  if (control.length === 0) return {};
  let decode = decoders.get(socket);
  if (!decode) decoders.set(socket, (decode = factsDecoder(headers, socket)));
  return decode(control);
}

/** With room for control messages, a Unix socket would be handed descriptors that no one closes. */
export const controlBytesFor = (socket: KnownSocket): number =>
  socket.family === 'unix' ? 0 : CONTROL_BYTES;

/** The kernel leaves the count out for as long as it is 0. */
export function countsDrops(headers: Headers, socket: KnownSocket): boolean {
  const option = headers.find('SO_RXQ_OVFL');
  try {
    return option !== undefined && socket.getInt(headers.number('SOL_SOCKET'), option) !== 0;
  } catch {
    // An emulator that does not know the option has not let it be set either.
    return false;
  }
}
