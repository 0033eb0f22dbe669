/**
 * What a system refuses of the options and sockets that it has. Each system's module states these as data, and the
 * calls, the simulations, `check`, `matrix` and the docs all read that one statement.
 */
import { INT32_MAX } from './base/arguments.js';
import type { SocketFamily, SocketType } from './base/socket.js';
import type { OptionName } from './catalogue/index.js';

interface OfOption {
  readonly option: OptionName;
  /** A value that is refused, for the docs and the tests. */
  readonly example: unknown;
  refuses(value: unknown): boolean;
}

/** A value that no socket of the system can hold. It is an error in the argument. */
export interface ValueRefusal extends OfOption {
  readonly role?: undefined;
  /** The values that the system does take. */
  readonly expected: string;
}

/** One of Node's sockets, or a TCP socket that connects. */
export type Role = 'node' | 'client';

/** A value that a socket in one role must not have. It is `ENOTSUP`. */
export interface RoleRefusal extends OfOption {
  readonly role: Role;
  /** Which values are refused. */
  readonly values: string;
  /** The cause and the cure. It follows the name of the system. */
  readonly reason: string;
}

/** A kind of socket that cannot be opened. It is `ENOTSUP`. */
export interface SocketRefusal {
  readonly option?: undefined;
  readonly family: SocketFamily;
  readonly type: SocketType;
  readonly reason: string;
}

/** `system` is the title of the system that refuses, which in a simulation is not the running one. */
export type Refusal = { readonly system: string } & (ValueRefusal | RoleRefusal | SocketRefusal);

export const refusalsOf = (
  system: string,
  list: readonly (ValueRefusal | RoleRefusal | SocketRefusal)[],
): Refusal[] => list.map((refusal) => ({ ...refusal, system }));

/** The `sosetopt` of macOS and FreeBSD refuses a size below 1. */
export const EMPTY_BUFFERS = (['receiveBufferSize', 'sendBufferSize'] as const).map(
  (option): ValueRefusal => ({
    option,
    example: 0,
    refuses: (size) => size === 0,
    expected: `a whole number from 1 to ${INT32_MAX}`,
  }),
);

const ROLE_WORDS: Readonly<Record<Role, string>> = { node: "one of Node's sockets", client: 'a client' };

/** What is refused, and what happens, in the words of a table. */
export function describeRefusal(refusal: Refusal): [subject: string, rule: string] {
  if (!refusal.option) return [`${refusal.family} sockets`, `The type '${refusal.type}' is ENOTSUP`];
  if (!refusal.role) return [refusal.option, `It must be ${refusal.expected}`];
  return [refusal.option, `${refusal.values} is ENOTSUP on ${ROLE_WORDS[refusal.role]}`];
}
