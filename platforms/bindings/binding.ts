/** What a binding is: how one system reads and writes one option. */
import type { Headers } from '../base/headers.js';
import type { SocketAccess } from '../base/socket.js';
import type { Scalar } from '../codecs/scalars.js';

export interface PlainInt<Value> {
  readonly level: number;
  readonly option: number;
  readonly scalar: Scalar<Value>;
}

/** How one system reads and writes an option. */
export interface Binding<Value> {
  /** The C options behind it, for the reference. */
  readonly cNames: readonly string[];
  get(socket: SocketAccess): Value;
  /** Absent for an option that is only read. */
  set?(socket: SocketAccess, value: Value): void;
  /** The system takes it only from a socket that listens already. */
  readonly afterListen?: true;
  /** This system does not pass it on from a listener as it is, so it is set again on each connection. */
  readonly perConnection?: true;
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
  /** The value as it may be printed. Present only if a value holds a secret. */
  withoutSecrets?(value: Value): Value;
  /** The values that take off what `before` added and `after` does not. Present only if a value adds to the earlier ones. */
  removals?(before: Value, after: Value | undefined): Value[];
}
