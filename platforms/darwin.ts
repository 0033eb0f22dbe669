import { amend, flag, int, ipInt, linger } from './bindings/c-options.js';
import { dontFragment } from './bindings/path-mtu.js';
import { bsdCredentials } from './bindings/peer.js';
import { tcpInfo } from './bindings/tcp-info.js';
import { DARWIN_TCP_INFO } from './bindings/tcp-info-layouts.js';
import { SECONDS, SIGNED, SWITCH } from './codecs/scalars.js';
import type { PlatformDefinition } from './platform.js';
import { EMPTY_BUFFERS, refusalsOf } from './refusals.js';

/** `cork` stays absent: clearing `TCP_NOPUSH` here does not send what it held back. */
export const darwin: PlatformDefinition = {
  name: 'darwin',
  title: 'macOS',
  features: ['waiting', 'prepare', 'supervisor', 'unixSockets', 'descriptorPassing', 'ipv6'],
  hasAbstractUnixSockets: false,
  mapsIpv4Groups: true,
  refusals: refusalsOf('macOS', [
    ...EMPTY_BUFFERS,
    // The seconds are stored as hundredths in a short, which wraps above 327.
    {
      option: 'lingerMs',
      example: 328_000,
      refuses: (ms) => Number(ms) > 327_000,
      expected: 'a whole number from 0 to 327000',
    },
    {
      family: 'unix',
      type: 'seqpacket',
      reason: "has no Unix socket of type 'seqpacket'; use 'stream' or 'datagram'",
    },
  ]),
  overrides: {
    // SO_LINGER counts ticks here. A listener's 0 becomes two minutes on its connections.
    lingerMs: amend(linger('SO_LINGER_SEC'), { perConnection: true }),
    keepAliveIdleMs: int('IPPROTO_TCP', 'TCP_KEEPALIVE', SECONDS),
    userTimeoutMs: int('IPPROTO_TCP', 'TCP_RXT_CONNDROPTIME', SECONDS),
    fastOpen: amend(int('IPPROTO_TCP', 'TCP_FASTOPEN', SWITCH), {
      afterListen: true,
      cures: {
        EINVAL: 'macOS takes fastOpen only after listen, which a builder sees to',
        ENOTSUP: 'it is for a listener, and the sysctl net.inet.tcp.fastopen must have the bit 0x1 set',
      },
    }),
    sendQueueBytes: int('SOL_SOCKET', 'SO_NWRITE', SIGNED),
    tcpInfo: tcpInfo(DARWIN_TCP_INFO),
    bindToInterfaceIndex: ipInt('IP_BOUND_IF', 'IPV6_BOUND_IF', SIGNED),
    dontFragment: dontFragment('IP_DONTFRAG'),
    headerIncluded: amend(flag('IPPROTO_IP', 'IP_HDRINCL'), { family: 'ipv4' }),
    peerCredentials: bsdCredentials,
  },
};
