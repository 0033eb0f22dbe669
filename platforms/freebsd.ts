import { UINT32_MAX } from './base/arguments.js';
import { freebsdAcceptQueue } from './bindings/accept-queue.js';
import type { BindingSource } from './bindings/binding.js';
import { amend, flag, int, ipInt, twins } from './bindings/c-options.js';
import { dontFragment } from './bindings/path-mtu.js';
import { bsdCredentials } from './bindings/peer.js';
import { queueBytes } from './bindings/queue-bytes.js';
import { tcpInfo } from './bindings/tcp-info.js';
import { FREEBSD_TCP_INFO } from './bindings/tcp-info-layouts.js';
import { BOOLEAN, type Scalar, SECONDS, SIGNED, SWITCH } from './codecs/scalars.js';
import type { PlatformDefinition } from './platform.js';
import { EMPTY_BUFFERS, refusalsOf } from './refusals.js';

/** What `IP_PKTINFO` gives elsewhere comes from two options here. */
const destinationAndInterface: BindingSource<boolean> = (headers) => {
  const cNames = ['IP_RECVDSTADDR', 'IP_RECVIF'];
  const [level, options] = [headers.number('IPPROTO_IP'), cNames.map((name) => headers.number(name))];
  return {
    cNames,
    get: (socket): boolean => options.every((option) => BOOLEAN.fromInt(socket.getInt(level, option))),
    set: (socket, value): void =>
      options.forEach((option) => socket.setInt(level, option, BOOLEAN.toInt(value))),
  };
};

/** No limit is 0 here. */
const PACING_RATE: Scalar<number> = {
  toInt: (rate) => (rate === UINT32_MAX ? 0 : rate | 0),
  fromInt: (int) => int >>> 0 || UINT32_MAX,
};

export const freebsd: PlatformDefinition = {
  name: 'freebsd',
  title: 'FreeBSD',
  features: ['balancing', 'waiting', 'prepare', 'supervisor', 'unixSockets', 'descriptorPassing', 'ipv6'],
  hasAbstractUnixSockets: false,
  refusals: refusalsOf('FreeBSD', [...EMPTY_BUFFERS]),
  overrides: {
    // Plain SO_REUSEPORT would share the port and give one socket every connection.
    reusePort: flag('SOL_SOCKET', 'SO_REUSEPORT_LB'),
    userTimeoutMs: int('IPPROTO_TCP', 'TCP_MAXUNACKTIME', SECONDS),
    // Before listen it would switch on a client's fast open, and would not check that a server's is allowed.
    fastOpen: amend(int('IPPROTO_TCP', 'TCP_FASTOPEN', SWITCH), {
      afterListen: true,
      cures: { EPERM: 'the sysctl net.inet.tcp.fastopen.server_enable must be 1' },
    }),
    cork: flag('IPPROTO_TCP', 'TCP_NOPUSH'),
    tcpInfo: tcpInfo(FREEBSD_TCP_INFO),
    sendQueueBytes: queueBytes('FIONWRITE'),
    acceptQueue: freebsdAcceptQueue,
    maxPacingRate: int('SOL_SOCKET', 'SO_MAX_PACING_RATE', PACING_RATE),
    transparent: amend(ipInt('IP_BINDANY', 'IPV6_BINDANY', BOOLEAN), { cures: { EPERM: 'root is needed' } }),
    minTtl: amend(int('IPPROTO_IP', 'IP_MINTTL', SIGNED), { family: 'ipv4' }),
    dontFragment: dontFragment('IP_DONTFRAG'),
    headerIncluded: amend(flag('IPPROTO_IP', 'IP_HDRINCL'), { family: 'ipv4' }),
    receivePacketInfo: twins(destinationAndInterface, flag('IPPROTO_IPV6', 'IPV6_RECVPKTINFO')),
    passCredentials: flag('SOL_LOCAL', 'LOCAL_CREDS_PERSISTENT'),
    peerCredentials: bsdCredentials,
  },
};
