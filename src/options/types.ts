/** The option types, all derived from the catalogue. Mapping over its keys keeps each entry's doc comment. */
import type { SocketError } from '../../native/errors/socket-error.js';
import type { SocketKind } from '../../platforms/base/socket.js';
import type { Access, Declared } from '../../platforms/catalogue/entry.js';
import type { Catalogue, OptionName } from '../../platforms/catalogue/index.js';
import type { ReadableCustomOption, WritableCustomOption } from './custom.js';

type ValueOf<E> =
  E extends Declared<infer Value, SocketKind, Access> ? (Value extends Error ? SocketError : Value) : never;
type NamesWithout<Mode> = {
  [Name in OptionName]: Catalogue[Name]['access'] extends Mode ? never : Name;
}[OptionName];

/** The name of an option that can be read. */
export type ReadableOptionName = NamesWithout<'write'>;

/** The name of an option that can be set. */
export type WritableOptionName = NamesWithout<'read'>;

/** The name of an option that can be set on this kind of socket. */
export type WritableOptionNameFor<Kind extends SocketKind> = {
  [Name in WritableOptionName]: [Extract<Kind, Catalogue[Name]['kinds'][number]>] extends [never]
    ? never
    : Name;
}[WritableOptionName];

/** The type of an option's value, given its name or its definition. */
export type OptionValue<
  Which extends OptionName | ReadableCustomOption<unknown> | WritableCustomOption<never>,
> = Which extends OptionName
  ? ValueOf<Catalogue[Which]>
  : Which extends ReadableCustomOption<infer Value> | WritableCustomOption<infer Value>
    ? Value
    : never;

type WritableOptions = {
  [Name in keyof Catalogue as Name & WritableOptionName]?: OptionValue<Name> | undefined;
};

// With `Pick`, TypeScript compares two of these by their keys. It would otherwise demand the very same `Kind`.
/** Options to set, by name. One that is `undefined` is left out. */
export type SocketOptions<Kind extends SocketKind = SocketKind> = Pick<
  WritableOptions,
  WritableOptionNameFor<Kind>
>;

/** What `getOptions` returns: each option that applies to the socket. */
export type SocketOptionValues = {
  [Name in keyof Catalogue as Name & ReadableOptionName]?: OptionValue<Name>;
};
