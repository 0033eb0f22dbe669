/** Options that users define for themselves. */
import { MAX_OPTION_BYTES } from '../../native/common/options.js';
import { withContext } from '../../native/errors/context.js';
import {
  checkCString,
  checkFunction,
  checkInteger,
  checkKeys,
  invalidValue,
  show,
} from '../../platforms/base/arguments.js';
import { checkOptionBytes, checkOptionNumbers } from './raw.js';
import { settingByNumber } from './standing-targets.js';
import { borrow } from './target.js';

interface Identity {
  /** Names the option in errors. */
  readonly name: string;
  readonly level: number;
  readonly option: number;
  /** The most bytes that the kernel's reply can have. */
  readonly size: number;
}

/** An option of your own that can be read. */
export interface ReadableCustomOption<Value> extends Identity {
  readonly decode: (bytes: Buffer) => Value;
}

/** An option of your own that can be set. */
export interface WritableCustomOption<Value> extends Identity {
  readonly encode: (value: Value) => Uint8Array;
}

/** An option of your own, for `getOption` and `setOption`. */
export type CustomOption<Value> = ReadableCustomOption<Value> & WritableCustomOption<Value>;

type Definition = Identity & Partial<CustomOption<unknown>>;

const MAX_NAME_BYTES = 100;
const defined = new WeakSet<object>();

/** Makes a typed option of any C option, for `getOption` and `setOption`. */
export function defineOption<Value>(definition: CustomOption<Value>): CustomOption<Value>;
/** Without `encode`, the option is read-only. */
export function defineOption<Value>(definition: ReadableCustomOption<Value>): ReadableCustomOption<Value>;
/** Without `decode`, the option is write-only. */
export function defineOption<Value>(definition: WritableCustomOption<Value>): WritableCustomOption<Value>;
export function defineOption(definition: unknown): unknown {
  const { name, level, option, size, encode, decode } = checkKeys(definition, 'definition', [
    'name',
    'level',
    'option',
    'size',
    'encode',
    'decode',
  ]);
  checkCString(name, 'name', MAX_NAME_BYTES);
  checkOptionNumbers(level, option);
  checkInteger(size, 'size', 0, MAX_OPTION_BYTES);
  if (encode !== undefined) checkFunction(encode, 'encode');
  if (decode !== undefined || encode === undefined) checkFunction(decode, 'decode');
  const result = Object.freeze({ name, level, option, size, encode, decode });
  defined.add(result);
  return result;
}

export function isCustomOption(option: unknown): option is Definition {
  return typeof option === 'object' && option !== null && defined.has(option);
}

export function getCustomOption(target: unknown, { name, level, option, size, decode }: Definition): unknown {
  if (!decode) throw invalidValue(`Option ${show(name)} has no decode function, so it cannot be read`);
  let bytes: Buffer;
  try {
    bytes = borrow(target).getBytes(level, option, size);
  } catch (error) {
    throw withContext(error, { option: name });
  }
  return decode(bytes);
}

export function setCustomOption(
  target: unknown,
  { name, level, option, encode }: Definition,
  value: unknown,
): void {
  if (!encode) throw invalidValue(`Option ${show(name)} has no encode function, so it is read-only`);
  // The user's function runs before the descriptor is looked up, since it could close the socket.
  const bytes = checkOptionBytes(encode(value), `The result of encode for ${show(name)}`);
  try {
    const socket = borrow(target);
    settingByNumber(target, socket, () => socket.setBytes(level, option, bytes));
  } catch (error) {
    throw withContext(error, { option: name });
  }
}
