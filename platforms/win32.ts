import { absent, flag, int } from './catalogue/bindings.js';
import type { BindingSource } from './catalogue/entry.js';
import { type Scalar, SECONDS, SWITCH } from './codecs/scalars.js';
import { win32Tables } from './generated/win32.js';
import type { PlatformDefinition } from './platform.js';

/** A TCP socket may always rebind here, and `SO_REUSEADDR` would let it take a port that another program listens on. */
const reuseAddress: BindingSource<boolean> = (headers) => {
  const forDatagrams = flag('SOL_SOCKET', 'SO_REUSEADDR')(headers);
  return (
    forDatagrams && {
      cNames: forDatagrams.cNames,
      get: (socket): boolean => socket.type === 'stream' || forDatagrams.get(socket),
      set(socket, value): void {
        if (socket.type !== 'stream') forDatagrams.set?.(socket, value);
      },
    }
  );
};

/** -1, which is "never", is no duration. Like 0, it means that the socket has no limit of its own. */
const RETRANSMIT_SECONDS: Scalar<number> = {
  toInt: SECONDS.toInt,
  fromInt: (int) => SECONDS.fromInt(Math.max(int, 0)),
};

export const win32: PlatformDefinition = {
  name: 'win32',
  title: 'Windows',
  tables: win32Tables,
  balancesSharedPorts: false,
  hasAbstractUnixSockets: false,
  overrides: {
    reuseAddress,
    userTimeoutMs: int('IPPROTO_TCP', 'TCP_MAXRT', RETRANSMIT_SECONDS),
    // Winsock accepts IP_TOS and then ignores it.
    tos: absent,
    receiveTimestamp: absent,
    pathMtuDiscovery: absent,
    originalDestination: absent,
    fastOpen: int('IPPROTO_TCP', 'TCP_FASTOPEN', SWITCH),
  },
};
