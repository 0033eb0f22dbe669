/** Every probe of Node's internals, for `doctor`. Each is defined beside the code that relies on it. */
import { peerNameProbe } from './preamble.js';
import type { Probe } from './probe.js';
import { readStopProbe, streamStateProbe } from './take-over.js';

export const PROBES: readonly Probe[] = [peerNameProbe, readStopProbe, streamStateProbe];
