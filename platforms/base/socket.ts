/** The vocabulary that all layers use to speak of a socket. */
import type { AddressInfo } from 'node:net';

export type PlatformName = 'linux' | 'darwin' | 'freebsd' | 'win32';

/** The address family of a socket. */
export type SocketFamily = 'ipv4' | 'ipv6' | 'unix';
export type IpFamily = Exclude<SocketFamily, 'unix'>;

/** How a socket carries data. */
export type SocketType = 'stream' | 'datagram' | 'seqpacket' | 'raw';

/** The types of TCP and UDP. */
export type IpType = Extract<SocketType, 'stream' | 'datagram'>;

/** The types of a Unix socket. */
export type UnixType = Exclude<SocketType, 'raw'>;

/** Family and type together, as far as they decide which options fit. */
export type SocketKind = 'tcp' | 'udp' | 'unix' | 'raw' | 'other';

/** An address as it comes back: Node's `{ address, family, port }`, or a Unix socket's path (`''` if it has none). */
export type SocketAddress = AddressInfo | string;

/** An address of any family: one that was given by its number has the bytes of a whole `struct sockaddr`. */
export type AnyAddress = SocketAddress | Uint8Array;

export const joinHostAndPort = (ip: string, port: number): string =>
  ip.includes(':') ? `[${ip}]:${port}` : `${ip}:${port}`;

export const FAMILY_CONSTANTS: Readonly<Record<SocketFamily, string>> = {
  ipv4: 'AF_INET',
  ipv6: 'AF_INET6',
  unix: 'AF_UNIX',
};

export const TYPE_CONSTANTS: Readonly<Record<SocketType, string>> = {
  stream: 'SOCK_STREAM',
  datagram: 'SOCK_DGRAM',
  seqpacket: 'SOCK_SEQPACKET',
  raw: 'SOCK_RAW',
};

export const SOCKET_TYPES = Object.keys(TYPE_CONSTANTS) as readonly SocketType[];

export interface SocketShape {
  readonly family: SocketFamily | 'other';
  readonly type: SocketType | 'other';
  /** Its family was given as a number. */
  readonly isByNumber?: true;
  /** It is an ICMP datagram socket. */
  readonly isPing?: true;
}

/** Whether the socket's addresses are the bytes of a `struct sockaddr`. */
export const hasRawAddresses = ({ family, isByNumber }: SocketShape): boolean =>
  family === 'other' || isByNumber === true;

export const hasPorts = ({ type, isPing }: SocketShape): boolean => type !== 'raw' && !isPing;

export function kindOf({ family, type }: SocketShape): SocketKind {
  if (family === 'unix' || family === 'other') return family;
  if (type === 'stream') return 'tcp';
  if (type === 'datagram') return 'udp';
  return type === 'raw' ? 'raw' : 'other';
}

/** Network interfaces by name and by index. */
export interface Interfaces {
  /** Throws `ENODEV` for an unknown name. */
  indexOf(name: string): number;
  nameOf(index: number): string | undefined;
  /** Those of a socket's own network namespace. It is absent until this thread has opened a socket in another. */
  of?(fd: number): Interfaces;
  /** Runs `work` inside the namespace that these belong to. */
  within?<T>(work: () => T): T;
}

export const interfacesOf = (interfaces: Interfaces, fd: number): Interfaces =>
  interfaces.of?.(fd) ?? interfaces;

/** What an option may do with a socket. The calls throw a `SocketError` when the system refuses. */
export interface SocketAccess extends SocketShape {
  readonly interfaces: Interfaces;
  interfaceAddresses(): readonly InterfaceAddress[];
  getInt(level: number, option: number): number;
  setInt(level: number, option: number, value: number): void;
  /** The reply, cut to the length that the kernel returned. */
  getBytes(level: number, option: number, maxLength: number): Buffer;
  setBytes(level: number, option: number, bytes: Uint8Array): void;
  /** An `ioctl` that answers with one int. */
  queryInt(request: number): number;
  localAddress(): SocketAddress;
  /** `undefined` when the socket is not connected. */
  remoteAddress(): SocketAddress | undefined;
  /** A `SocketError` for one of the system's own numbers. */
  errorFromErrno(nativeErrno: number): Error;
  /** A `SocketError` for a refusal that is ours and not the kernel's. */
  refusal(code: string, syscall: string, reason: string): Error;
}

/** Whether `error` carries one of these portable codes. */
export function hasCode(error: unknown, ...codes: readonly string[]): boolean {
  return error instanceof Error && codes.includes((error as NodeJS.ErrnoException).code ?? '');
}

/** One IP address of a network interface. */
export interface InterfaceAddress {
  readonly name: string;
  readonly address: string;
}
