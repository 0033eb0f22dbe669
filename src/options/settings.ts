/** Several options at once: all are checked, and then set in catalogue order. */
import { checkNotRefused } from '../../native/refusing.js';
import type { SocketRef } from '../../native/socket-ref.js';
import { platform } from '../../native/system.js';
import { checkObject } from '../../platforms/base/arguments.js';
import { kindOf, type SocketShape } from '../../platforms/base/socket.js';
import type { OptionName } from '../../platforms/catalogue/index.js';
import { type Option, optionNamed } from './option.js';
import { rankOf, type Source } from './precedence.js';

export interface Setting {
  readonly option: Option;
  /** Already checked. */
  readonly value: unknown;
  readonly source: Source;
}

/** In catalogue order, with each option at most once. */
export type Settings = readonly Setting[];

const inCatalogueOrder = (a: Setting, b: Setting): number => a.option.order - b.option.order;

/** One setting, for a value that is known to be valid. */
export const setting = (name: OptionName, value: unknown, source: Source): Setting => ({
  option: optionNamed(name),
  value,
  source,
});

/** The higher source wins, and within one source the later setting does. */
export function mergeSettings(earlier: Settings, later: Settings): Settings {
  if (earlier.length === 0 || later.length === 0) return earlier.length === 0 ? later : earlier;
  const winners = new Map<string, Setting>();
  for (const next of [...earlier, ...later]) {
    const before = winners.get(next.option.name);
    if (!before || rankOf(next.source) >= rankOf(before.source)) winners.set(next.option.name, next);
  }
  return [...winners.values()].sort(inCatalogueOrder);
}

export const valueIn = (settings: Settings, name: OptionName): unknown =>
  settings.find(({ option }) => option.name === name)?.value;

export const without = (settings: Settings, ...names: OptionName[]): Settings =>
  settings.filter(({ option }) => !names.includes(option.name));

/** Checks the names and values of a user's options object. It runs for each prepared connection, so it is kept lean. */
export function parseSettings(options: unknown, source: Source, name = 'options'): Settings {
  const object = checkObject(options, name);
  const settings: Setting[] = [];
  for (const key of Object.keys(object)) {
    const option = optionNamed(key);
    const value = object[key];
    if (value !== undefined) settings.push({ option, value: option.check(value), source });
  }
  return settings.sort(inCatalogueOrder);
}

export function settingsToObject(settings: Settings): Record<string, unknown> {
  return Object.fromEntries(settings.map(({ option, value }) => [option.name, value]));
}

/** Throws for the first option that this system lacks or that does not fit such a socket. */
export function checkSettingsFit(settings: Settings, shape: SocketShape): void {
  const kind = kindOf(shape);
  for (const { option } of settings) option.bindingFor(kind, shape.family, 'setsockopt');
}

/** For a socket that is to travel in Node's handles. */
export function checkSettingsSuitNode(settings: Settings): void {
  for (const { option, value } of settings) checkNotRefused(platform(), option.name, value, 'node');
}

/** The setting that would undo setting `option`, if there is one. */
function undoing(socket: SocketRef, option: Option): Setting | undefined {
  if (option.entry.access !== 'both' || option.entry.irreversible) return undefined;
  try {
    return { option, value: option.get(socket), source: 'direct' };
  } catch {
    // It can be unreadable and still be set, as `bindToDevice` is once its device is gone.
    return undefined;
  }
}

/** After a refusal, puts back what was set before it, as far as the kernel allows. */
export function applySettingsOrUndo(socket: SocketRef, settings: Settings): void {
  checkSettingsFit(settings, socket.shape);
  const before = settings.map(({ option }) => undoing(socket, option));
  let done = 0;
  try {
    for (const { option, value } of settings) {
      option.set(socket, value);
      done++;
    }
  } catch (error) {
    // In catalogue order again, and to the end: an option that was never reached may have been overwritten.
    for (const old of done > 0 ? before : []) {
      try {
        if (old && old.option.get(socket) !== old.value) old.option.set(socket, old.value);
      } catch {
        // The first refusal is the one to report.
      }
    }
    throw error;
  }
}
