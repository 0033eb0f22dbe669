import { absent, int, linger } from './catalogue/bindings.js';
import { SECONDS } from './codecs/scalars.js';
import { darwinTables } from './generated/darwin.js';
import type { PlatformDefinition } from './platform.js';

export const darwin: PlatformDefinition = {
  name: 'darwin',
  title: 'macOS',
  tables: darwinTables,
  balancesSharedPorts: false,
  hasAbstractUnixSockets: false,
  overrides: {
    // SO_LINGER counts ticks here. The seconds are stored as hundredths in a short, which wraps above 327.
    lingerMs: linger('SO_LINGER_SEC', 327),
    keepAliveIdleMs: int('IPPROTO_TCP', 'TCP_KEEPALIVE', SECONDS),
    userTimeoutMs: int('IPPROTO_TCP', 'TCP_RXT_CONNDROPTIME', SECONDS),
    fastOpen: absent,
  },
};
