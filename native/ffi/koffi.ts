/** The only place that loads koffi. */
import { markAsUntransferable } from 'node:worker_threads';
import type * as KoffiModule from 'koffi';
import { requireLazily } from '../require-lazily.js';
import { RUNTIME } from '../runtime.js';
import { explainLoadFailure } from './load-failure.js';
import { settingUp } from './set-up.js';

export type Koffi = typeof KoffiModule;
export type Library = ReturnType<Koffi['load']>;

/** Memory for C: an address, or bytes that stay put for the call. */
export type Pointer = number | bigint | ArrayBufferView | null;

let loaded: Koffi | undefined;

function requireKoffi(): Koffi {
  try {
    // eslint-disable-next-line @typescript-eslint/no-require-imports -- Bundlers and file tracers follow only this form.
    return require('koffi') as Koffi;
  } catch {
    // An ES module has no `require`. If the failure had another cause, this fails in the same way.
    return requireLazily('koffi') as Koffi;
  }
}

export function koffi(): Koffi {
  try {
    return (loaded ??= settingUp(requireKoffi));
  } catch (error) {
    throw explainLoadFailure(error);
  }
}

/** The path of the binary that koffi has loaded. */
export function koffiBinary(): string {
  koffi();
  return Object.keys(requireLazily.cache).findLast((path) => /[\\/]koffi\.node$/.test(path)) ?? 'koffi.node';
}

/** `null` is the process itself. */
export const loadLibrary = (name: string | null): Library => settingUp(() => koffi().load(name));

/** Declares C functions from their prototypes. `Calls` must describe them truly: nothing else does. */
export function declare<Calls>(
  library: Library,
  prototypes: { readonly [Name in keyof Calls]: string },
): Calls {
  const entries = Object.entries<string>(prototypes);
  return settingUp(
    () => Object.fromEntries(entries.map(([name, prototype]) => [name, library.func(prototype)])) as Calls,
  );
}

/** Where `bytes` are. They must be kept alive for as long as C may use the address. */
export function addressOf(bytes: ArrayBufferView): bigint {
  return koffi().address(bytes);
}

/**
 * Memory that never moves. Passing koffi its address as a number is over twice as fast as passing a Buffer.
 * `postMessage` cannot transfer it, but other calls can still detach it. So code that shows it to a program must check
 * that `bytes` is not empty before each use of `address`.
 */
export interface Scratch {
  readonly bytes: Buffer;
  readonly ints: Int32Array;
  readonly address: number;
}

export function createScratch(size: number): Scratch {
  const memory = new ArrayBuffer(Math.ceil(size / 4) * 4);
  // Bun and Deno may not implement this.
  if (RUNTIME === 'node') markAsUntransferable(memory);
  const bytes = Buffer.from(memory);
  return { bytes, ints: new Int32Array(memory), address: Number(addressOf(bytes)) };
}
