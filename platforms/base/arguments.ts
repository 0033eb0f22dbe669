/** Checks on what users pass in, and the errors for it, with the codes that Node gives its own. */
import { inspect } from 'node:util';
import { suggest } from './suggest.js';

export const INT32_MAX = 0x7fff_ffff;
export const INT32_MIN = -0x8000_0000;
export const UINT32_MAX = 0xffff_ffff;

/** A value as it appears in a message: on one line, short, and with control characters escaped. */
export function show(value: unknown): string {
  if (typeof value === 'object' && value !== null)
    return Array.isArray(value) ? 'an array' : showObject(value);
  const text = inspect(value, { maxStringLength: 120, breakLength: Infinity, customInspect: false });
  return text.replace(/[^ -~\xa0-\uffff]/g, '?');
}

function showObject(value: object): string {
  const name: unknown = (Object.getPrototypeOf(value) as object | null)?.constructor?.name;
  return typeof name === 'string' && /^\w+$/.test(name) && name !== 'Object'
    ? `an instance of ${name}`
    : 'an object';
}

export function invalidType(name: string, expected: string, value: unknown): TypeError {
  const cure = value instanceof Promise ? '; await it first' : '';
  const error = new TypeError(`${name} must be ${expected}; received ${show(value)}${cure}`);
  return Object.assign(error, { code: 'ERR_INVALID_ARG_TYPE' });
}

export function outOfRange(name: string, expected: string, value: unknown): RangeError {
  const error = new RangeError(`${name} must be ${expected}; received ${show(value)}`);
  return Object.assign(error, { code: 'ERR_OUT_OF_RANGE' });
}

export function invalidValue(message: string): TypeError {
  return Object.assign(new TypeError(message), { code: 'ERR_INVALID_ARG_VALUE' });
}

export function checkInteger(value: unknown, name: string, min: number, max: number): number {
  if (typeof value !== 'number') throw invalidType(name, 'a number', value);
  if (!Number.isInteger(value) || value < min || value > max) {
    throw outOfRange(name, `a whole number from ${min} to ${max}`, value);
  }
  return value;
}

/** The number that a text of nothing but digits spells, or `undefined` if it is another text or above `max`. */
export const parseWholeNumber = (text: string, max = Number.MAX_SAFE_INTEGER): number | undefined =>
  /^\d+$/.test(text) && Number(text) <= max ? Number(text) : undefined;

export const isThenable = (value: unknown): value is PromiseLike<unknown> =>
  typeof (value as Partial<PromiseLike<unknown>> | null | undefined)?.then === 'function';

export function checkBoolean(value: unknown, name: string): boolean {
  if (typeof value !== 'boolean') throw invalidType(name, 'true or false', value);
  return value;
}

/** A string that C can take whole: not empty, without NUL, and of at most `maxBytes` in UTF-8. */
export function checkCString(value: unknown, name: string, maxBytes: number): string {
  if (typeof value !== 'string') throw invalidType(name, 'a string', value);
  if (value === '') throw invalidValue(`${name} must not be empty`);
  if (value.length > maxBytes || Buffer.byteLength(value) > maxBytes) {
    throw invalidValue(`${name} is longer than the ${maxBytes} bytes that the kernel takes: ${show(value)}`);
  }
  if (value.includes('\0')) throw invalidValue(`${name} must not contain a NUL character: ${show(value)}`);
  return value;
}

export function checkChoice<T extends string>(value: unknown, name: string, choices: readonly T[]): T {
  if (choices.includes(value as T)) return value as T;
  const expected = `one of ${choices.map(show).join(', ')}`;
  if (typeof value !== 'string') throw invalidType(name, expected, value);
  throw invalidValue(`${name} must be ${expected}; received ${show(value)}`);
}

/** An object with its data in its own properties, which rules out an array, a Map or a promise. */
export function checkObject(value: unknown, name: string): Readonly<Record<string, unknown>> {
  if (Object.prototype.toString.call(value) !== '[object Object]')
    throw invalidType(name, 'an object', value);
  return value as Record<string, unknown>;
}

/** An object of settings, in which a misspelt key would otherwise be ignored. */
export function checkKeys<K extends string>(
  value: unknown,
  name: string,
  keys: readonly K[],
): { readonly [Key in K]?: unknown } {
  const object = checkObject(value, name);
  for (const key of Object.keys(object)) {
    if (keys.includes(key as K)) continue;
    throw invalidValue(
      `Unknown key ${show(key)} in ${name}${suggest(key, keys) || `; it takes ${keys.join(', ')}`}`,
    );
  }
  return object as { [Key in K]?: unknown };
}

export function checkBytes(value: unknown, name: string): Uint8Array {
  if (!ArrayBuffer.isView(value)) throw invalidType(name, 'a Buffer or Uint8Array', value);
  return value instanceof Uint8Array
    ? value
    : new Uint8Array(value.buffer, value.byteOffset, value.byteLength);
}

export function checkFunction<T>(value: T, name: string): T {
  if (typeof value !== 'function') throw invalidType(name, 'a function', value);
  return value;
}

/** For a call that looks like one of Node's with more arguments. Dropping a host would open a port to the world. */
export function checkNoMore(extra: readonly unknown[], usage: string): void {
  const stray = extra.find((argument) => argument !== undefined);
  if (stray !== undefined) throw invalidValue(`${usage}; it was also given ${show(stray)}`);
}

/** For a call of one argument, which may be given to an array's `map` or `filter`, and then gets an index too. */
export function checkNoMoreThanIndex(extra: readonly unknown[], usage: string): void {
  if (typeof extra[0] !== 'number') checkNoMore(extra, usage);
}
