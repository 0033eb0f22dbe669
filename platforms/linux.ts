import { linuxTables } from './generated/linux.js';
import type { PlatformDefinition } from './platform.js';

/** The catalogue is written in Linux's terms, so nothing is overridden. */
export const linux: PlatformDefinition = {
  name: 'linux',
  title: 'Linux',
  tables: linuxTables,
  balancesSharedPorts: true,
  hasAbstractUnixSockets: true,
  overrides: {},
};
