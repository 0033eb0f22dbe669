/** Reading and setting options by name. */
import { Socket } from 'node:net';
import { knownDescriptor } from '../../native/node/borrow.js';
import { staleCache } from '../../native/node/setters.js';
import type { SocketRef } from '../../native/socket-ref.js';
import { checkNoMore, checkNoMoreThanIndex } from '../../platforms/base/arguments.js';
import { hasCode } from '../../platforms/base/socket.js';
import { OPTION_NAMES } from '../../platforms/catalogue/index.js';
import {
  getCustomOption,
  isCustomOption,
  type ReadableCustomOption,
  setCustomOption,
  type WritableCustomOption,
} from './custom.js';
import { heldSocketOf } from './held-socket.js';
import { type Option, optionNamed } from './option.js';
import { applySettingsOrUndo, parseSettings, type Settings } from './settings.js';
import { addShortcut, decode, encode, shortcuts } from './shortcuts.js';
import { noteDirectSettings } from './standing-targets.js';
import { borrow, isNodes, type Target } from './target.js';
import type {
  OptionValue,
  ReadableOptionName,
  SocketOptions,
  SocketOptionValues,
  WritableOptionName,
} from './types.js';

/** How a kernel says that an option has no value in the socket's present state. */
const NOT_APPLICABLE = ['ENOPROTOOPT', 'ENOTSUP', 'ENOTCONN', 'EINVAL', 'ENODEV', 'ENODATA'];

function borrowFor(option: Option, target: unknown): SocketRef {
  try {
    return borrow(target);
  } catch (error) {
    throw option.explain(error);
  }
}

function noteSettings(target: Target, socket: SocketRef, settings: Settings): void {
  noteDirectSettings(target, socket, settings);
  // Asking costs a system call, and a connection is never the supervisor's.
  const held = target instanceof Socket ? undefined : heldSocketOf(socket);
  for (const { option } of settings) held?.noteOption(option.name);
}

function getInFull(target: Target, name: unknown): unknown {
  if (isCustomOption(name)) return getCustomOption(target, name);
  const option = optionNamed(name);
  option.checkReadable();
  const value = option.get(borrowFor(option, target));
  addShortcut(option);
  return value;
}

function setInFull(target: Target, name: unknown, value: unknown): void {
  if (isCustomOption(name)) return setCustomOption(target, name, value);
  const option = optionNamed(name);
  const checked = option.check(value);
  const socket = borrowFor(option, target);
  if (isNodes(target)) option.checkSuitsNode(checked);
  option.set(socket, checked);
  noteSettings(target, socket, [{ option, value: checked, source: 'direct' }]);
  addShortcut(option);
}

/** Reads an option, by name or from `defineOption`. The result is what the kernel holds, which it may have doubled or capped. */
export function getOption<Which extends ReadableOptionName | ReadableCustomOption<unknown>>(
  target: Target,
  option: Which,
): OptionValue<Which>;
export function getOption(target: Target, name: unknown): unknown {
  const shortcut = shortcuts.get(name);
  const fd = shortcut ? knownDescriptor(target, shortcut.kinds) : -1;
  if (!shortcut || fd < 0) return getInFull(target, name);
  try {
    return decode(shortcut, shortcut.kernel.getInt(fd, shortcut.level, shortcut.number));
  } catch (error) {
    throw shortcut.option.explain(error, borrow(target));
  }
}

/** Sets an option, by name or from `defineOption`, or throws an error that names it. */
export function setOption<Which extends WritableOptionName | WritableCustomOption<never>>(
  target: Target,
  option: Which,
  value: NoInfer<OptionValue<Which>>,
): void;
export function setOption(target: Target, name: unknown, value: unknown, extra?: unknown): void {
  if (extra !== undefined) checkNoMore([extra], 'setOption() takes one value; setOptions() sets several');
  const shortcut = shortcuts.get(name);
  const int = shortcut && encode(shortcut, value);
  const fd = shortcut ? knownDescriptor(target, shortcut.kinds) : -1;
  if (!shortcut || int === undefined || fd < 0) return setInFull(target, name, value);
  try {
    shortcut.kernel.setInt(fd, shortcut.level, shortcut.number, int);
  } catch (error) {
    throw shortcut.option.explain(error, borrow(target));
  }
  if (shortcut.nodeCache) staleCache(target, shortcut.nodeCache, name as string, value);
}

/**
 * Sets several options. All are checked before any is set, and if the kernel refuses one, those before it are put
 * back as far as it allows.
 */
export function setOptions(target: Target, options: SocketOptions): void {
  const settings = parseSettings(options, 'direct');
  const socket = borrow(target);
  if (isNodes(target)) for (const { option, value } of settings) option.checkSuitsNode(value);
  applySettingsOrUndo(socket, settings);
  noteSettings(target, socket, settings);
}

/** Reads every option that applies to the socket, except those for which reading has an effect. */
export function getOptions(target: Target): SocketOptionValues;
export function getOptions(target: Target, ...extra: unknown[]): SocketOptionValues {
  checkNoMoreThanIndex(extra, 'getOptions() takes only a socket; getOption() reads one option');
  const socket = borrow(target);
  const values: Record<string, unknown> = {};
  for (const option of OPTION_NAMES.map(optionNamed)) {
    const { access, readHasEffect } = option.entry;
    if (access === 'write' || readHasEffect || !option.binding || !option.fits(socket.kind, socket.family))
      continue;
    try {
      values[option.name] = option.get(socket);
    } catch (error) {
      if (!hasCode(error, ...NOT_APPLICABLE)) throw error;
    }
  }
  return values;
}
