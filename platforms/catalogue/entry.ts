/** What the catalogue says about an option. */
import type { Scalar } from '../codecs/scalars.js';
import type { Headers } from '../headers.js';
import type { SocketAccess, SocketKind } from '../socket.js';

export interface PlainInt<Value> {
  readonly level: number;
  readonly option: number;
  readonly scalar: Scalar<Value>;
}

/** How one system reads and writes an option. */
export interface Binding<Value> {
  /** The C options behind it, for the reference. */
  readonly cNames: readonly string[];
  /** Throws for a value that is valid, but that this system cannot hold. */
  check?(value: Value, name: string): void;
  get(socket: SocketAccess): Value;
  /** Absent for an option that is only read. */
  set?(socket: SocketAccess, value: Value): void;
  /** The system takes it only from a socket that listens already. */
  readonly afterListen?: true;
  /** Set when this system has the option for one IP family only. */
  readonly family?: 'ipv4' | 'ipv6';
  /** This system's own cures, which stand above the entry's. */
  readonly cures?: Readonly<Record<string, string>>;
  /** The option is accepted but has no effect unless this bit of a Linux sysctl is set. */
  readonly sysctl?: { readonly name: string; readonly bit: number };
  /** Present when `get` and `set` do nothing but this, so that a caller may take a shorter way to the kernel. */
  readonly plainInt?: PlainInt<Value>;
}

/** Gives `undefined` for a system whose headers lack the option. */
export type BindingSource<Value> = (headers: Headers) => Binding<Value> | undefined;

/** The values that an option takes, on any system. */
export interface ValueType<Value> {
  /** For the reference. */
  readonly description: string;
  /** Present when the values are exactly the whole numbers in this range. */
  readonly range?: readonly [min: number, max: number];
  /** Returns the value, copied if it could be changed afterwards, or throws the error for a bad argument. */
  check(value: unknown, name: string): Value;
}

export type Access = 'read' | 'write' | 'both';

interface Facts<Value, Kind extends SocketKind> {
  readonly kinds: readonly Kind[];
  /** Set when the option fits one IP family only. */
  readonly family?: 'ipv4' | 'ipv6';
  readonly binding: BindingSource<Value>;
  /** What to do about a refusal, by portable code. */
  readonly cures?: Readonly<Record<string, string>>;
}

interface ReadFacts {
  /** Reading changes the socket, so `getOptions` leaves the option out. */
  readonly readHasEffect?: true;
}

interface WriteFacts<Value> {
  readonly value: ValueType<Value>;
  /** A value other than the default, for the reference and the round-trip test. */
  readonly example: NoInfer<Value>;
  /** What Linux reports after `example` is set, where that is something else. */
  readonly exampleReadsAs?: NoInfer<Value>;
  /** Some kernel, or Node, does not carry it from a listener to an accepted socket, so it is set again on each. */
  readonly perConnection?: true;
  /** Writing back what was read would not restore the earlier state. */
  readonly irreversible?: true;
}

export interface Entry extends Facts<unknown, SocketKind>, ReadFacts, Partial<WriteFacts<unknown>> {
  readonly access: Access;
}

/** The part of an `Entry` from which the public types are derived. The rest stays out of the published types. */
export interface Declared<Value, Kind extends SocketKind, Mode extends Access> {
  readonly access: Mode;
  readonly kinds: readonly Kind[];
  readonly example?: Value;
}

export function readWrite<Value, Kind extends SocketKind>(
  facts: Facts<NoInfer<Value>, Kind> & WriteFacts<Value>,
): Declared<Value, Kind, 'both'> {
  return { ...facts, access: 'both' };
}

export function readOnly<Value, Kind extends SocketKind>(
  facts: Facts<Value, Kind> & ReadFacts,
): Declared<Value, Kind, 'read'> {
  return { ...facts, access: 'read' };
}

export function writeOnly<Value, Kind extends SocketKind>(
  facts: Facts<NoInfer<Value>, Kind> & WriteFacts<Value>,
): Declared<Value, Kind, 'write'> {
  return { ...facts, access: 'write' };
}

export const ANY_SOCKET: readonly SocketKind[] = ['tcp', 'udp', 'unix', 'raw', 'other'];
export const IP_SOCKETS = ['tcp', 'udp', 'raw'] as const;
export const IP_DATAGRAMS = ['udp', 'raw'] as const;
export const TCP = ['tcp'] as const;
export const UDP = ['udp'] as const;
export const RAW = ['raw'] as const;
export const UNIX = ['unix'] as const;
