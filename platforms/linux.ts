import { linuxLastTraffic } from './bindings/last-traffic.js';
import { FEATURE_NAMES } from './features.js';
import type { PlatformDefinition } from './platform.js';

/** The catalogue is written in Linux's terms, so nothing is overridden. */
export const linux: PlatformDefinition = {
  name: 'linux',
  title: 'Linux',
  features: FEATURE_NAMES,
  isImitated: true,
  hasAbstractUnixSockets: true,
  notInherited: ['priority', 'quickAck'],
  lastTraffic: linuxLastTraffic,
  refusals: [],
  overrides: {},
};
