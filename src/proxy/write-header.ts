import { type AddressInfo, isIP, Socket } from 'node:net';
import { acceptorOf } from '../../native/node/http/accepted.js';
import { rawSocketOf } from '../../native/node/http/layers.js';
import { hasHandle, isTcp } from '../../native/node/take-over.js';
import { errors } from '../../native/system.js';
import {
  checkBytes,
  checkChoice,
  checkInteger,
  checkKeys,
  invalidType,
  invalidValue,
  show,
} from '../../platforms/base/arguments.js';
import type { SocketAddress } from '../../platforms/base/socket.js';
import { ipToBytes6, ipToText, unmapIp } from '../../platforms/codecs/ip.js';
import { type Address, parseAddress } from '../sockets/address.js';
import { OwnedSocket } from '../sockets/owned-socket.js';
import type { Endpoints, ProxyTlv } from './header.js';
import { proxyHeaderOf } from './header-of.js';
import { encodeVersion1 } from './version1.js';
import { encodeVersion2 } from './version2.js';

/** A connection's two ends, as IP addresses with ports or as Unix paths. With neither, the header is `LOCAL` or `UNKNOWN`. */
export interface ProxyAddresses {
  readonly source?: Address | undefined;
  readonly destination?: Address | undefined;
}

/** Which header `proxyHeader` makes. */
export interface ProxyHeaderOptions {
  /** The default is 2. */
  readonly version?: 1 | 2 | undefined;
  /** What the client speaks. The default is `'stream'`, and `'datagram'` needs version 2. */
  readonly type?: 'stream' | 'datagram' | undefined;
  /** For version 2. A string is sent as UTF-8, and the value of a checksum (type 0x03) is filled in. */
  readonly tlvs?: readonly ProxyTlv<Uint8Array | string>[] | undefined;
}

function endpointsOfNodeSocket(socket: Socket): Endpoints {
  const raw = rawSocketOf(socket);
  if (hasHandle(raw) && !raw.connecting && !isTcp(raw)) {
    const path = acceptorOf(raw)?.address();
    return { source: '', destination: typeof path === 'string' ? path : '' };
  }
  const source = { address: raw.remoteAddress, family: raw.remoteFamily, port: raw.remotePort };
  const destination = raw.address();
  if (source.address === undefined || !('address' in destination))
    throw errors().refusal('ENOTCONN', 'getpeername', 'the client is not connected');
  return { source: source as AddressInfo, destination };
}

function endpointsOfSocket(socket: Socket | OwnedSocket): Endpoints {
  // A client that came through another proxy keeps its address.
  const { source, destination } = proxyHeaderOf(socket) ?? {};
  if (source !== undefined && destination !== undefined) return { source, destination };
  if (socket instanceof Socket) return endpointsOfNodeSocket(socket);
  return { source: socket.remoteAddress(), destination: socket.localAddress() };
}

const isPath = (text: string): boolean => /^\0|\//.test(text) || !(text.includes(':') || isIP(text));

function checkAddress(address: unknown, name: string): SocketAddress {
  if (typeof address === 'string' && isPath(address)) return address;
  const { host, family, port } = parseAddress(address);
  if (!host || !family)
    throw invalidValue(`${name} must have an IP address; received ${show(host ?? address)}`);
  return { address: host, family: family === 'ipv4' ? 'IPv4' : 'IPv6', port };
}

function checkEndpoints(client: unknown): Endpoints | undefined {
  const given = checkKeys(client, 'client', ['source', 'destination', 'version', 'tlvs']);
  const { source, destination } = given;
  // A header that was read has both, and may be given as it is. One alone is an option in the wrong place.
  if ((given.version === undefined) !== (given.tlvs === undefined))
    throw invalidValue("version and tlvs go in proxyHeader()'s second argument");
  if (source === undefined && destination === undefined) return undefined;
  if (source === undefined || destination === undefined)
    throw invalidValue('client must have both source and destination, or neither');
  return { source: checkAddress(source, 'source'), destination: checkAddress(destination, 'destination') };
}

/** A header has one family for both addresses, and no zones. An IPv4 client of a dual-stack listener counts as IPv4. */
function inOneFamily({ source, destination }: Endpoints): Endpoints {
  if (typeof source === 'string' && typeof destination === 'string') return { source, destination };
  if (typeof source === 'string' || typeof destination === 'string')
    throw invalidValue('source and destination must both be IP addresses, or both be Unix paths');
  const ipOf = ({ address }: AddressInfo): string => unmapIp(address.replace(/%.*/, ''));
  const isIpv6 = ipOf(source).includes(':') || ipOf(destination).includes(':');
  const convert = (each: AddressInfo): AddressInfo =>
    isIpv6
      ? { address: ipToText(ipToBytes6(ipOf(each))), family: 'IPv6', port: each.port }
      : { address: ipOf(each), family: 'IPv4', port: each.port };
  return { source: convert(source), destination: convert(destination) };
}

function checkTlv(tlv: unknown, index: number): ProxyTlv<Uint8Array> {
  const { type, value } = checkKeys(tlv, `tlvs[${index}]`, ['type', 'value']);
  return {
    type: checkInteger(type, `tlvs[${index}].type`, 0, 255),
    value: typeof value === 'string' ? Buffer.from(value) : checkBytes(value, `tlvs[${index}].value`),
  };
}

/** The PROXY protocol header that tells an upstream who `client` is. Send it before anything else. */
export function proxyHeader(
  client: Socket | OwnedSocket | ProxyAddresses,
  options: ProxyHeaderOptions = {},
): Buffer {
  const {
    version = 2,
    type = 'stream',
    tlvs = [],
  } = checkKeys(options, 'options', ['version', 'type', 'tlvs']);
  checkInteger(version, 'version', 1, 2);
  const transport = checkChoice(type, 'type', ['stream', 'datagram'] as const);
  if (version === 1 && transport === 'datagram') throw invalidValue("type 'datagram' needs version 2");
  if (!Array.isArray(tlvs)) throw invalidType('tlvs', 'an array of { type, value }', tlvs);
  if (version === 1 && tlvs.length > 0) throw invalidValue('tlvs need version 2');
  const given =
    client instanceof Socket || client instanceof OwnedSocket
      ? endpointsOfSocket(client)
      : checkEndpoints(client);
  const endpoints = given && inOneFamily(given);
  return version === 1
    ? encodeVersion1(endpoints)
    : encodeVersion2(endpoints, Array.from(tlvs, checkTlv), transport);
}
