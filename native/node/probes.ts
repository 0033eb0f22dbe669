/** Every probe of Node's internals, for `doctor`. Each is defined beside the code that relies on it. */
import { http1Probe } from './http/exchange.js';
import { tlsProbe } from './http/layers.js';
import { http2Probe } from './http/sessions.js';
import { peerNameProbe } from './preamble.js';
import type { Probe } from './probe.js';
import { readStopProbe, streamStateProbe } from './take-over.js';

export const PROBES: readonly Probe[] = [
  http1Probe,
  http2Probe,
  tlsProbe,
  peerNameProbe,
  readStopProbe,
  streamStateProbe,
];
