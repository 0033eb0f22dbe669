/** `sockwright/options`: the part of the package that reads and sets options. */
export { SocketError } from '../../native/errors/socket-error.js';
export { optional } from '../capabilities/optional.js';
export { supports } from '../capabilities/supports.js';
export { constants } from '../options/constants.js';
export { defineOption } from '../options/custom.js';
export { joinGroup, leaveGroup } from '../options/multicast.js';
export { getOption, getOptions, setOption, setOptions } from '../options/named.js';
export { getRawOption, setRawOption } from '../options/raw.js';
export { descriptorOf } from '../options/target.js';

export type { OptionName } from '../../platforms/catalogue/index.js';
export type { MemoryInfo } from '../../platforms/bindings/memory-info.js';
export type { NetworkInterface } from '../../platforms/bindings/network-interface.js';
export type { Md5Signature } from '../../platforms/bindings/md5-signature.js';
export type { PathMtuDiscovery } from '../../platforms/bindings/path-mtu.js';
export type { PeerCredentials } from '../../platforms/bindings/peer.js';
export type { PortRange } from '../../platforms/bindings/port-range.js';
export type { SocketProtocol } from '../../platforms/catalogue/state.js';
export type { AcceptQueue } from '../../platforms/bindings/accept-queue.js';
export type { TcpInfo, TcpState } from '../../platforms/bindings/tcp-info.js';
export type { BpfInstruction } from '../../platforms/codecs/bpf.js';
export type { CustomOption, ReadableCustomOption, WritableCustomOption } from '../options/custom.js';
export type { MembershipOptions } from '../options/multicast.js';
export type { Target } from '../options/target.js';
export type {
  OptionValue,
  ReadableOptionName,
  SocketOptions,
  SocketOptionValues,
  WritableOptionName,
} from '../options/types.js';
export type { OptionalPolicy } from '../capabilities/optional.js';
export type { FeatureName } from '../../platforms/features.js';
