/** From a parsed address to the one that the kernel is given. */
import type dns from 'node:dns';
import { type AddressInfo, isIP, type LookupFunction } from 'node:net';
import { requireLazily } from '../../native/require-lazily.js';
import { platform, unsupported } from '../../native/system.js';
import { checkFunction, invalidType, invalidValue, show } from '../../platforms/base/arguments.js';
import {
  type AnyAddress,
  hasPorts,
  hasRawAddresses,
  type IpFamily,
  type SocketShape,
} from '../../platforms/base/socket.js';
import {
  type HostAndPort,
  isAbstract,
  parseAddress,
  parseHostAddress,
  parseRawAddress,
  parseRemoteAddress,
  parseUnixPath,
} from './address.js';
import type { Cancellation, WaitOptions } from './cancellation.js';

/** What no host stands for: every interface when binding, and this machine when connecting. */
export type Role = 'local' | 'remote';

const DEFAULT_HOSTS: Readonly<Record<Role, Readonly<Record<IpFamily, string>>>> = {
  local: { ipv4: '0.0.0.0', ipv6: '::' },
  remote: { ipv4: '127.0.0.1', ipv6: '::1' },
};

export const isHostName = ({ host, family }: HostAndPort): boolean =>
  host !== undefined && family === undefined;

/** A literal address in the form that a socket of `family` takes. */
export function toAddressInfo(address: HostAndPort, family: IpFamily, role: Role): AddressInfo {
  const { host = DEFAULT_HOSTS[role][family], port } = address;
  if (isHostName(address))
    throw invalidValue(`An IP address is needed here, and ${show(host)} is a name; a builder resolves names`);
  if (family === 'ipv6')
    return { address: address.family === 'ipv4' ? `::ffff:${host}` : host, family: 'IPv6', port };
  if (address.family === 'ipv6')
    throw invalidValue(`An IPv4 socket cannot use the IPv6 address ${show(host)}`);
  return { address: host, family: 'IPv4', port };
}

export function checkUnixPathSupported(path: string): string {
  if (isAbstract(path) && !platform().hasAbstractUnixSockets)
    throw unsupported('socket', 'abstract Unix sockets');
  return path;
}

export function ipFamilyOf({ family }: SocketShape): IpFamily {
  if (family === 'ipv4' || family === 'ipv6') return family;
  throw invalidValue('This socket is neither IPv4 nor IPv6, so it takes no IP address');
}

/** A user's address for a socket of this shape, without a lookup. */
export function literalAddress(address: unknown, shape: SocketShape, role: Role): AnyAddress {
  if (address instanceof Uint8Array && hasRawAddresses(shape)) return parseRawAddress(address);
  if (shape.family === 'other')
    throw invalidType('An address of this family', 'the bytes of a whole sockaddr', address);
  if (shape.family === 'unix') return checkUnixPathSupported(parseUnixPath(address));
  const parse = role === 'remote' ? parseRemoteAddress : parseAddress;
  return toAddressInfo((hasPorts(shape) ? parse : parseHostAddress)(address), ipFamilyOf(shape), role);
}

/** The options of a connect. */
export interface ConnectOptions extends WaitOptions {
  /** Resolves host names in place of `dns.lookup`, as the `lookup` of `net.connect` does. */
  readonly lookup?: LookupFunction | undefined;
}

export const CONNECT_KEYS = ['lookup'];

export const lookupIn = (options: ConnectOptions | undefined): LookupFunction | undefined =>
  options?.lookup === undefined ? undefined : checkFunction(options.lookup, 'lookup');

function checkFound(ip: unknown, host: string): string {
  if (typeof ip === 'string' && isIP(ip)) return ip;
  const error = new TypeError(`The lookup of ${show(host)} gave ${show(ip)}, which is no IP address`);
  throw Object.assign(error, { code: 'ERR_INVALID_IP_ADDRESS' });
}

type Candidates = readonly [HostAndPort, ...HostAndPort[]];

/** The IP addresses of a host name, in the resolver's order. Any other address is its own only candidate. */
export async function lookUp(
  address: HostAndPort,
  family: IpFamily | undefined,
  cancellation: Cancellation,
  ownLookup?: LookupFunction,
): Promise<Candidates> {
  const { host, port } = address;
  if (host === undefined || !isHostName(address)) return [address];
  // The callback form, which is the one that programs replace to change how names resolve.
  const lookup: LookupFunction = ownLookup ?? (requireLazily('node:dns') as typeof dns).lookup;
  const found = await cancellation.race(
    new Promise<string | dns.LookupAddress[]>((resolve, reject) => {
      const options = { all: true, family: family ? { ipv4: 4, ipv6: 6 }[family] : 0 };
      lookup(host, options, (error, addresses) => (error ? reject(error) : resolve(addresses)));
    }),
  );
  // A user's function may heed neither `all` nor `family`.
  const ips = Array.isArray(found) ? found.map((result) => result?.address) : [found];
  const [first, ...rest] = [...new Set(ips)]
    .map((ip) => parseAddress({ host: checkFound(ip, host), port }))
    .filter((each) => family !== 'ipv4' || each.family === family);
  if (!first)
    throw Object.assign(new Error(`getaddrinfo ENOTFOUND ${host}`), { code: 'ENOTFOUND', hostname: host });
  return [first, ...rest];
}
