/** Node remembers two options, and skips a `setNoDelay` or `setKeepAlive` that it believes would change nothing. */
import { Socket } from 'node:net';
import { findSymbol } from './handles.js';

let caches: ReadonlyMap<string, symbol | undefined> | undefined;

/** Where a `net.Socket` keeps its copy of the option, if it keeps one. */
export function nodeCacheOf(option: string): symbol | undefined {
  if (!caches) {
    const sample = new Socket();
    caches = new Map([
      ['noDelay', findSymbol(sample, 'kSetNoDelay')],
      ['keepAlive', findSymbol(sample, 'kSetKeepAlive')],
    ]);
  }
  return caches.get(option);
}

export function writeNodeCache(socket: unknown, cache: symbol, value: unknown): void {
  (socket as Record<symbol, unknown>)[cache] = value;
}

/** Tells Node that an option was set behind its back, so that its own setter still works afterwards. */
export function updateNodeCache(target: unknown, option: string, value: unknown): void {
  const cache = target instanceof Socket && nodeCacheOf(option);
  if (cache) writeNodeCache(target, cache, value);
}
