/**
 * The short way to a plain int option of a `net.Socket`, once the full way has been taken. A system call leaves the
 * processor's branch predictions cold, so each frame and indirect call around it costs many times its usual price.
 * This way is the same code for every option, and small enough for V8 to inline whole. Whatever it does not accept
 * goes the full way, which has the checks and the errors.
 */
import type { Kernel } from '../../native/kernel.js';
import { type NodeCache, nodeCacheOf } from '../../native/node/setters.js';
import { KIND_BITS } from '../../native/socket-ref.js';
import { kernel } from '../../native/system.js';
import { boolean } from '../../platforms/bindings/values.js';
import { BOOLEAN, type Scalar, SIGNED } from '../../platforms/codecs/scalars.js';
import type { Option } from './option.js';

interface Shortcut {
  readonly option: Option;
  readonly kernel: Kernel;
  readonly kinds: number;
  readonly level: number;
  readonly number: number;
  readonly isBoolean: boolean;
  readonly min: number;
  readonly max: number;
  /** Absent when the value is the int itself. */
  readonly scalar: Scalar<unknown> | undefined;
  readonly nodeCache: NodeCache | undefined;
}

export const shortcuts = new Map<unknown, Shortcut>();

export function addShortcut(option: Option): void {
  const { name, entry, binding } = option;
  if (
    !binding?.plainInt ||
    option.hasRefusals ||
    entry.harmsNode ||
    entry.access !== 'both' ||
    (entry.family ?? binding.family) ||
    shortcuts.has(name)
  )
    return;
  const { level, option: number, scalar } = binding.plainInt;
  const isBoolean = entry.value === boolean && scalar === BOOLEAN;
  const range = isBoolean ? ([0, 1] as const) : entry.value?.range;
  if (!range) return;
  shortcuts.set(name, {
    option,
    kernel: kernel(),
    kinds: entry.kinds.reduce((bits, kind) => bits | KIND_BITS[kind], 0),
    level,
    number,
    isBoolean,
    min: range[0],
    max: range[1],
    scalar: scalar === SIGNED ? undefined : scalar,
    nodeCache: nodeCacheOf(name),
  });
}

export function decode(shortcut: Shortcut, int: number): unknown {
  if (shortcut.isBoolean) return int !== 0;
  return shortcut.scalar ? shortcut.scalar.fromInt(int) : int;
}

/** `undefined` for a value that needs the full checks. */
export function encode(shortcut: Shortcut, value: unknown): number | undefined {
  if (shortcut.isBoolean) return typeof value === 'boolean' ? +value : undefined;
  if (typeof value !== 'number' || (value | 0) !== value || value < shortcut.min || value > shortcut.max)
    return undefined;
  return shortcut.scalar ? shortcut.scalar.toInt(value) : value;
}
