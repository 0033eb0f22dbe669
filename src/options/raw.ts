/** Options by their C numbers. The kernel's answer is passed on as it is. */
import { MAX_OPTION_BYTES } from '../../native/common/options.js';
import { withContext } from '../../native/errors/context.js';
import {
  checkBytes,
  checkInteger,
  INT32_MAX,
  INT32_MIN,
  invalidType,
  outOfRange,
} from '../../platforms/base/arguments.js';
import { settingByNumber } from './standing-targets.js';
import { borrow, type Target } from './target.js';

export function checkOptionNumbers(level: unknown, option: unknown): void {
  checkInteger(level, 'level', INT32_MIN, INT32_MAX);
  checkInteger(option, 'option', INT32_MIN, INT32_MAX);
}

export function checkOptionBytes(value: unknown, name: string): Uint8Array {
  const bytes = checkBytes(value, name);
  if (bytes.length > MAX_OPTION_BYTES)
    throw outOfRange(name, `at most ${MAX_OPTION_BYTES} bytes long`, bytes.length);
  return bytes;
}

/** Calls `getsockopt`. Returns at most `maxLength` bytes, cut to the length that the kernel returned. */
export function getRawOption(target: Target, level: number, option: number, maxLength: number): Buffer {
  checkOptionNumbers(level, option);
  checkInteger(maxLength, 'maxLength', 0, MAX_OPTION_BYTES);
  try {
    return borrow(target).getBytes(level, option, maxLength);
  } catch (error) {
    throw withContext(error, { option: `${level}:${option}` });
  }
}

/** Calls `setsockopt` with a C int, or with bytes. */
export function setRawOption(
  target: Target,
  level: number,
  option: number,
  value: number | Uint8Array,
): void {
  checkOptionNumbers(level, option);
  if (typeof value !== 'number' && !ArrayBuffer.isView(value))
    throw invalidType('value', 'a number or bytes', value);
  const checked =
    typeof value === 'number'
      ? checkInteger(value, 'value', INT32_MIN, INT32_MAX)
      : checkOptionBytes(value, 'value');
  try {
    const socket = borrow(target);
    settingByNumber(target, socket, () =>
      typeof checked === 'number'
        ? socket.setInt(level, option, checked)
        : socket.setBytes(level, option, checked),
    );
  } catch (error) {
    throw withContext(error, { option: `${level}:${option}` });
  }
}
