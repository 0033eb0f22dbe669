import { absent, int } from './catalogue/bindings.js';
import { SWITCH } from './codecs/scalars.js';
import { win32Tables } from './generated/win32.js';
import type { PlatformDefinition } from './platform.js';

export const win32: PlatformDefinition = {
  name: 'win32',
  title: 'Windows',
  tables: win32Tables,
  balancesSharedPorts: false,
  hasAbstractUnixSockets: false,
  overrides: {
    // Winsock accepts IP_TOS and then ignores it.
    tos: absent,
    pathMtuDiscovery: absent,
    originalDestination: absent,
    fastOpen: int('IPPROTO_TCP', 'TCP_FASTOPEN', SWITCH),
  },
};
