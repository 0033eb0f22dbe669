import type { BindingSource } from './bindings/binding.js';
import { absent, flag, int, ipInt } from './bindings/c-options.js';
import { MAX_INDEX_AS_ADDRESS, winsockMulticastInterface } from './bindings/multicast-interface.js';
import { dontFragment, pathMtuDiscovery } from './bindings/path-mtu.js';
import { BOOLEAN, type Scalar, SECONDS, SIGNED, SWITCH } from './codecs/scalars.js';
import type { PlatformDefinition } from './platform.js';
import { refusalsOf } from './refusals.js';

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

const PATH_MTU_MODES = {
  dont: 'IP_PMTUDISC_DONT',
  want: 'IP_PMTUDISC_NOT_SET',
  do: 'IP_PMTUDISC_DO',
  probe: 'IP_PMTUDISC_PROBE',
};

export const win32: PlatformDefinition = {
  name: 'win32',
  title: 'Windows',
  features: ['waiting', 'prepare', 'supervisor', 'ipv6'],
  hasAbstractUnixSockets: false,
  sharesByTurns: true,
  lacksSignals: true,
  hasNamedPipes: true,
  refusals: refusalsOf('Windows', [
    {
      // Closing a non-blocking socket with a linger time fails and leaves it open, which libuv does not notice.
      option: 'lingerMs',
      role: 'node',
      values: 'A time above 0',
      example: 1000,
      refuses: Boolean,
      reason:
        'Node would leave a socket with a linger time open for ever; use 0 or null, or keep it an OwnedSocket',
    },
    {
      // It is a client's switch too, but only for a connect that is given data, as none of ours or Node's is.
      option: 'fastOpen',
      role: 'client',
      values: 'Any value but 0',
      example: 1,
      refuses: Boolean,
      reason: 'it does nothing for a client, whose connect carries no data; set it on listeners only',
    },
    {
      option: 'pathMtuDiscovery',
      example: 'omit',
      refuses: (mode) => !Object.hasOwn(PATH_MTU_MODES, mode as string),
      expected: "one of 'dont', 'want', 'do', 'probe'",
    },
    {
      option: 'multicastInterface',
      example: MAX_INDEX_AS_ADDRESS + 1,
      refuses: (chosen) => typeof chosen === 'number' && chosen > MAX_INDEX_AS_ADDRESS,
      expected: `a name, an address, or an index of at most ${MAX_INDEX_AS_ADDRESS}`,
    },
  ]),
  overrides: {
    reuseAddress,
    userTimeoutMs: int('IPPROTO_TCP', 'TCP_MAXRT', RETRANSMIT_SECONDS),
    fastOpen: int('IPPROTO_TCP', 'TCP_FASTOPEN', SWITCH),
    bindAddressNoPort: flag('SOL_SOCKET', 'SO_REUSE_UNICASTPORT'),
    dontFragment: dontFragment('IP_DONTFRAGMENT'),
    pathMtuDiscovery: pathMtuDiscovery(PATH_MTU_MODES),
    multicastInterface: winsockMulticastInterface,
    receivePacketInfo: ipInt('IP_PKTINFO', 'IPV6_PKTINFO', BOOLEAN),
    receiveTtl: ipInt('IP_RECVTTL', 'IPV6_HOPLIMIT', BOOLEAN),
    udpSegmentSize: int('IPPROTO_UDP', 'UDP_SEND_MSG_SIZE', SIGNED),
    // It answers for redirects by a filter driver, at a level of its own that MinGW's headers do not have.
    originalDestination: absent,
    // Recent releases take the option, but their reports have a layout of their own, which MinGW's headers lack.
    receiveErrors: absent,
  },
};
