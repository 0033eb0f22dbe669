/** Every probe of Node's internals, for `doctor`. Each is defined beside the code that relies on it. */
import type { Probe } from './probe.js';

export const PROBES: readonly Probe[] = [];
