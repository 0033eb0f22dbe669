/** Socket addresses to `struct sockaddr` and back. */
import type { AddressInfo } from 'node:net';
import { parseWholeNumber } from '../base/arguments.js';
import type { Headers } from '../base/headers.js';
import {
  type AnyAddress,
  hasRawAddresses,
  type Interfaces,
  type SocketAddress,
  type SocketShape,
} from '../base/socket.js';
import { ipToBytes, ipToText } from './ip.js';
import { decodeCString } from './scalars.js';

function finish(headers: Headers, bytes: Buffer, family: string): Buffer {
  const sockaddr = headers.struct('sockaddr');
  sockaddr.write(bytes, 'sa_family', headers.number(family));
  if (sockaddr.has('sa_len')) sockaddr.write(bytes, 'sa_len', bytes.length);
  return bytes;
}

function encodePath(headers: Headers, path: string): Buffer {
  const struct = headers.struct('sockaddr_un');
  const name = Buffer.from(path);
  // Every byte of an abstract name counts, so it gets no terminator.
  const length = struct.offsetOf('sun_path') + name.length + (path.startsWith('\0') ? 0 : 1);
  return finish(headers, struct.encode({ sun_path: name }).subarray(0, length), 'AF_UNIX');
}

/** The index that the zone of `fe80::1%eth0` or `fe80::1%2` names. */
export function zoneToIndex(zone: string | undefined, interfaces: Interfaces): number {
  if (zone === undefined) return 0;
  return parseWholeNumber(zone) ?? interfaces.indexOf(zone);
}

/** The address must have been checked, and be in the form that the socket's family takes. */
export function encodeAddress(headers: Headers, address: AnyAddress, interfaces: Interfaces): Buffer {
  if (address instanceof Uint8Array) return Buffer.from(address);
  if (typeof address === 'string') return encodePath(headers, address);
  const [ip = '', zone] = address.address.split('%');
  const port = Uint8Array.of(address.port >> 8, address.port & 0xff);
  if (address.family === 'IPv4') {
    return finish(
      headers,
      headers.struct('sockaddr_in').encode({ sin_port: port, sin_addr: ipToBytes(ip) }),
      'AF_INET',
    );
  }
  const fields = { sin6_port: port, sin6_addr: ipToBytes(ip), sin6_scope_id: zoneToIndex(zone, interfaces) };
  return finish(headers, headers.struct('sockaddr_in6').encode(fields), 'AF_INET6');
}

function decodeIpv4(headers: Headers, bytes: Buffer): AddressInfo | undefined {
  const struct = headers.struct('sockaddr_in');
  if (!struct.has('sin_addr', bytes)) return undefined;
  const port = bytes.readUInt16BE(struct.offsetOf('sin_port'));
  return { address: ipToText(struct.slice(bytes, 'sin_addr')), family: 'IPv4', port };
}

function decodeIpv6(headers: Headers, bytes: Buffer, interfaces: Interfaces): AddressInfo | undefined {
  const struct = headers.struct('sockaddr_in6');
  if (!struct.has('sin6_scope_id', bytes)) return undefined;
  const scope = struct.read(bytes, 'sin6_scope_id');
  const zone = scope === 0 ? '' : `%${interfaces.nameOf(scope) ?? scope}`;
  const port = bytes.readUInt16BE(struct.offsetOf('sin6_port'));
  return { address: ipToText(struct.slice(bytes, 'sin6_addr')) + zone, family: 'IPv6', port };
}

function decodePath(headers: Headers, bytes: Buffer): string {
  const name = headers.struct('sockaddr_un').slice(bytes, 'sun_path');
  // The BSDs report an unnamed socket as a path of NULs.
  const isAbstract = name[0] === 0 && name.some((byte) => byte !== 0);
  return isAbstract ? name.toString() : decodeCString(name);
}

/** The `AF_` number of an address, or `undefined` if it is too short to have one. */
export function familyNumberOf(headers: Headers, bytes: Buffer): number | undefined {
  const sockaddr = headers.struct('sockaddr');
  return sockaddr.has('sa_family', bytes) ? sockaddr.read(bytes, 'sa_family') : undefined;
}

/** `undefined` for no address, one cut short, or one of another family. */
export function decodeAddress(
  headers: Headers,
  bytes: Buffer,
  interfaces: Interfaces,
): SocketAddress | undefined {
  const family = familyNumberOf(headers, bytes);
  if (family === headers.number('AF_INET')) return decodeIpv4(headers, bytes);
  if (family === headers.number('AF_INET6')) return decodeIpv6(headers, bytes, interfaces);
  const isUnix = family === headers.number('AF_UNIX') && headers.hasStruct('sockaddr_un');
  return isUnix ? decodePath(headers, bytes) : undefined;
}

/** An address in the form that a socket of this shape gives it out. */
export function decodeAddressFor(
  shape: SocketShape,
  headers: Headers,
  bytes: Buffer,
  interfaces: Interfaces,
): AnyAddress | undefined {
  if (!hasRawAddresses(shape)) return decodeAddress(headers, bytes, interfaces);
  return bytes.length === 0 ? undefined : Buffer.from(bytes);
}
