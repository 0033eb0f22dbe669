/** Addresses as users write them. */
import { type AddressInfo, isIPv4, isIPv6 } from 'node:net';
import { currentPlatform, platform } from '../../native/system.js';
import {
  checkCString,
  checkInteger,
  checkNoMore,
  checkObject,
  invalidType,
  invalidValue,
  show,
  UINT32_MAX,
} from '../../platforms/base/arguments.js';
import type { IpFamily } from '../../platforms/base/socket.js';
import { unmapIp } from '../../platforms/codecs/ip.js';

/**
 * `'127.0.0.1:80'`, `'[::1]:80'`, `'[fe80::1%eth0]:80'`, `'localhost:80'`, `':80'`, `80`, `'80'`, `{ host, port }` or
 * Node's `{ address, family, port }`. For a Unix socket, a path or `'\0name'`. `null` is refused when it runs, and is
 * here so that `server.address()` can be passed as it is.
 */
export type Address =
  string | number | { readonly host?: string | undefined; readonly port: number } | AddressInfo | null;

export interface HostAndPort {
  /** A name, an IP address, or `undefined` for none. */
  readonly host: string | undefined;
  /** Set exactly when `host` is an IP address. */
  readonly family: IpFamily | undefined;
  readonly port: number;
}

const MAX_HOST_LENGTH = 254;
const MAX_ADDRESS_LENGTH = 300;
const SMALLEST_SUN_PATH = 104;
const FORMS = "write 'host:port', '[ipv6]:port', ':port' or a port";

function malformed(address: unknown, why: string): TypeError {
  return invalidValue(`Malformed address ${show(address)}: ${why}`);
}

const checkPort = (port: unknown): number => checkInteger(port, 'port', 0, 65_535);

function isZone(zone: string): boolean {
  return /^\d+$/.test(zone) ? Number(zone) <= UINT32_MAX : /^[\w.@+-]{1,15}$/.test(zone);
}

/** As a literal, it would cost every program a millisecond as this file loads. */
let hostName: RegExp | undefined;

function parseHost(host: string): Omit<HostAndPort, 'port'> {
  if (host === '') return { host: undefined, family: undefined };
  if (host.length > MAX_HOST_LENGTH) throw malformed(host, 'the host is too long');
  if (isIPv4(host)) return { host, family: 'ipv4' };
  if (host.includes(':')) {
    const [ip = '', ...zones] = host.split('%');
    if (!isIPv6(ip) || zones.length > 1 || !zones.every(isZone))
      throw malformed(host, 'it is not an IPv6 address');
    const unmapped = unmapIp(ip);
    return unmapped === ip ? { host, family: 'ipv6' } : { host: unmapped, family: 'ipv4' };
  }
  // No name ends in a number, and a resolver would read '127.1' or '0x7f.1' as an address.
  if (/(^|\.)(\d+|0x[\da-f]*)\.?$/i.test(host)) throw malformed(host, 'it is not an IPv4 address');
  hostName ??= new RegExp(String.raw`^([\p{L}\p{M}\p{N}_-]+\.)*[\p{L}\p{M}\p{N}_-]+\.?$`, 'u');
  if (!hostName.test(host)) throw malformed(host, 'it is not a host name');
  return { host, family: undefined };
}

function parseText(text: string): HostAndPort {
  if (text.length > MAX_ADDRESS_LENGTH) throw malformed(text, 'it is too long');
  const match = /^(?:(?:\[(?<bracketed>[^\]]*:[^\]]*)\]|(?<plain>[^:[\]]*)):)?(?<port>-?\d+(?:\.\d+)?)$/.exec(
    text,
  );
  if (!match?.groups) throw malformed(text, FORMS);
  const { bracketed, plain, port } = match.groups;
  return { ...parseHost(bracketed ?? plain ?? ''), port: checkPort(Number(port)) };
}

function parseObject(object: Readonly<Record<string, unknown>>): HostAndPort {
  // Without this, a misspelt `host` would mean every interface.
  const stray = Object.keys(object).find(
    (key) => !['host', 'address', 'family', 'port', 'size'].includes(key),
  );
  const host = object.host ?? object.address;
  if (host === undefined && stray !== undefined) {
    throw invalidValue(`Unknown key ${show(stray)} in an address without a host; write { host, port }`);
  }
  if (host !== undefined && typeof host !== 'string') throw invalidType('host', 'a string', host);
  return { ...parseHost(host ?? ''), port: checkPort(object.port) };
}

export function parseAddress(address: unknown): HostAndPort {
  if (typeof address === 'string') return parseText(address);
  if (typeof address === 'number') return { host: undefined, family: undefined, port: checkPort(address) };
  if (typeof address !== 'object' || address === null) {
    throw invalidType('address', "a string such as '127.0.0.1:80', a port or { host, port }", address);
  }
  return parseObject(checkObject(address, 'address'));
}

/** An address to connect or send to, which cannot have port 0. */
export function parseRemoteAddress(address: unknown): HostAndPort {
  const parsed = parseAddress(address);
  checkInteger(parsed.port, 'The port of a peer', 1, 65_535);
  return parsed;
}

/** An address of which only the host counts, so that it may also be written without a port. */
export function parseHostAddress(address: unknown): HostAndPort {
  if (typeof address === 'object' && address !== null)
    return parseObject({ port: 0, ...checkObject(address, 'address') });
  // The first call of `isIPv6` takes milliseconds, so `host:port` is kept away from it.
  const isBare =
    typeof address === 'string' && (!/:|^[-\d]*$/.test(address) || (/:.*:/.test(address) && isIPv6(address)));
  return parseAddress(isBare ? { host: address, port: 0 } : address);
}

/** A `struct sockaddr` has its family in its first two bytes. */
export function parseRawAddress(address: Uint8Array): Buffer {
  const most = platform().headers.struct('sockaddr_storage').size;
  checkInteger(address.length, 'The length of a sockaddr', 2, most);
  return Buffer.from(address);
}

const sunPathSize = (): number => {
  const headers = currentPlatform()?.headers;
  return headers?.hasStruct('sockaddr_un')
    ? headers.struct('sockaddr_un').sizeOf('sun_path')
    : SMALLEST_SUN_PATH;
};

export const isAbstract = (path: string): boolean => path.startsWith('\0');

/** The name that Node 20 uses for an abstract socket: it pads with NULs, where later releases and C programs do not. */
export function padAbstractName(path: string): string {
  return path + '\0'.repeat(sunPathSize() - Buffer.byteLength(path));
}

export function parseUnixPath(path: unknown): string {
  const maxBytes = sunPathSize() - 1;
  if (typeof path !== 'string' || !isAbstract(path))
    return checkCString(path, 'The path of a Unix socket', maxBytes);
  const isPadded = path.length <= maxBytes + 1 && Buffer.byteLength(path) === maxBytes + 1;
  checkCString(
    isPadded ? path.slice(1).replace(/\0+$/, '') : path.slice(1),
    'The name of an abstract socket',
    maxBytes,
  );
  return path;
}

export function checkOneAddress(extra: readonly unknown[]): void {
  checkNoMore(extra, "bind() takes one address, such as '127.0.0.1:8080' or { host, port }");
}
