/** Every probe of Node's internals, for `doctor`. Each is defined beside the code that relies on it. */
import { http1Probe } from './http/exchange.js';
import { tlsProbe } from './http/layers.js';
import { http2Probe } from './http/sessions.js';
import { datagramHandlesProbe } from './handles.js';
import { sharedListenersProbe } from './hooks/listen-steps.js';
import { netHandlesProbe } from './hooks/methods.js';
import { peerNameProbe } from './preamble.js';
import type { Probe } from './probe.js';
import { setterCachesProbe } from './setters.js';
import { readStopProbe, streamStateProbe } from './take-over.js';
import { lentSocketsProbe } from './taking.js';

export const PROBES: readonly Probe[] = [
  http1Probe,
  http2Probe,
  tlsProbe,
  netHandlesProbe,
  datagramHandlesProbe,
  sharedListenersProbe,
  setterCachesProbe,
  peerNameProbe,
  readStopProbe,
  streamStateProbe,
  lentSocketsProbe,
];
