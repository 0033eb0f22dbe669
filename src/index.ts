export { SocketError } from '../native/errors.js';
export type { Received, ShutdownDirection } from '../native/kernel.js';
export type { OptionName } from '../platforms/catalogue/index.js';
export type { MemoryInfo } from '../platforms/catalogue/memory-info.js';
export type { NetworkInterface } from '../platforms/catalogue/network-interface.js';
export type { SocketProtocol } from '../platforms/catalogue/state.js';
export type { BpfInstruction } from '../platforms/codecs/bpf.js';
export type { PathMtuDiscovery } from '../platforms/catalogue/ip.js';
export type { PortRange } from '../platforms/catalogue/port-range.js';
export type { AcceptQueue, TcpInfo, TcpState } from '../platforms/catalogue/tcp-info.js';
export type { PeerCredentials } from '../platforms/catalogue/unix.js';
export type { SocketAddress, SocketFamily, SocketType } from '../platforms/socket.js';

export { defineOption } from './options/custom.js';
export type { CustomOption, ReadableCustomOption, WritableCustomOption } from './options/custom.js';
export { attachFilter, detachFilter } from './options/filters.js';
export { joinGroup, leaveGroup, type MembershipOptions } from './options/multicast.js';
export { getOption, getOptions, optional, setOption, setOptions } from './options/named.js';
export { constants, getRawOption, setRawOption } from './options/raw.js';
export { descriptorOf, type Target } from './options/target.js';
export type {
  OptionValue,
  ReadableOptionName,
  SocketOptions,
  SocketOptionValues,
  WritableOptionName,
} from './options/types.js';

export type { IpBuilderOptions } from './sockets/builders/ip-builder.js';
export type { Configure } from './sockets/plans/plan.js';
export { tcp, type TcpBuilder } from './sockets/builders/tcp.js';
export { udp, type UdpBuilder } from './sockets/builders/udp.js';
export { unix, type UnixAddress, type UnixBuilder } from './sockets/builders/unix.js';

export type { Address } from './sockets/address.js';
export type { WaitOptions } from './sockets/cancellation.js';
export {
  OwnedSocket,
  type OwnedSocketOptions,
  type SendOptions,
  socketPair,
} from './sockets/owned-socket.js';

export type { SocketGroup } from './sharing/group.js';
export type { Steering } from './sharing/steering.js';

export { type Capabilities, capabilities, type Capability } from './support/capabilities.js';
export { type FeatureName, supports } from './support/supports.js';

export { type InheritedSocket, inheritedSockets, notify } from './transfer/systemd.js';

export { drain, type DrainOptions, type DrainResult } from './sharing/drain.js';
export { type ConfigLayer, resolveOptions, type SocketConfig } from './supervisor/config/resolve.js';

export { prepare, prepareConnector, type ScopeOptions, withSocketOptions } from './prepare/prepare.js';
export type { Preparation } from './prepare/recipe.js';

export type { ReceivedDatagram } from '../native/transfer-calls.js';
export { receiveBatches } from './transfer/batches/receive.js';
export { type OutgoingDatagram, sendBatch } from './transfer/batches/send.js';
export { receiveDescriptors, type ReceivedSockets, sendDescriptors } from './transfer/descriptors.js';
export { relay, type RelayOptions } from './transfer/relay/relay.js';
export type { RelayCounts, RunningRelay } from './transfer/relay/session.js';
export type { SuperviseOptions } from './supervisor/settings.js';
export {
  type ReloadOptions,
  supervise,
  type Supervisor,
  type SupervisorStatus,
  type WorkerStatus,
} from './supervisor/supervisor.js';
export type { WorkerEvent, WorkerState } from './supervisor/worker-process.js';
