import { absent, flag, int } from './catalogue/bindings.js';
import { SECONDS, SWITCH } from './codecs/scalars.js';
import { freebsdTables } from './generated/freebsd.js';
import type { PlatformDefinition } from './platform.js';

export const freebsd: PlatformDefinition = {
  name: 'freebsd',
  title: 'FreeBSD',
  tables: freebsdTables,
  balancesSharedPorts: true,
  hasAbstractUnixSockets: false,
  overrides: {
    // Plain SO_REUSEPORT would share the port and give one socket every connection.
    reusePort: flag('SOL_SOCKET', 'SO_REUSEPORT_LB'),
    userTimeoutMs: int('IPPROTO_TCP', 'TCP_MAXUNACKTIME', SECONDS),
    fastOpen: int('IPPROTO_TCP', 'TCP_FASTOPEN', SWITCH),
    tcpInfo: absent,
    acceptQueue: absent,
  },
};
