/** A sample is what a C program would hand to the kernel, or get from it, written in C. */

export interface Value {
  readonly type: string;
  readonly initializer: string;
  /** Values laid over fields of this one, for a `sockaddr_storage`, which C fills through a cast. */
  readonly overlays?: Readonly<Record<string, Value>>;
}

/** A call's int arguments, as C expressions, and then the bytes that it points to, if any. */
export interface Call {
  readonly numbers: readonly string[];
  readonly value?: Value;
}

export type Samples = Readonly<Record<string, readonly Call[]>>;

export const value = (type: string, initializer: string): Value => ({ type, initializer });
export const numbers = (...expressions: string[]): Call => ({ numbers: expressions });
export const bytes = (pointedTo: Value): Call => ({ numbers: [], value: pointedTo });

const LEVELS: Readonly<Record<string, string>> = { SO: 'SOL_SOCKET', LOCAL: 'SOL_LOCAL' };

/** A `setsockopt` or `getsockopt`, of an int unless a value is given. The level follows from the name's prefix. */
export function option(name: string, content: number | string | Value = 1, level?: string): Call {
  const [prefix = ''] = name.split('_');
  return {
    numbers: [level ?? LEVELS[prefix] ?? `IPPROTO_${prefix}`, name],
    value: typeof content === 'object' ? content : value('int', `${content}`),
  };
}

/** An option that is the same call for either family. */
export function either(name: string, ...calls: Call[]): Samples {
  return { [`${name} ipv4`]: calls, [`${name} ipv6`]: calls };
}

/** An IPv6 socket is offered the IPv4 twin too. */
export function twins(name: string, ipv4: Call | Call[], ipv6: Call): Samples {
  return { [`${name} ipv4`]: [ipv4].flat(), [`${name} ipv6`]: [ipv6, ipv4].flat() };
}
