export { SocketError } from '../native/socket-error.js';
export {
  attachFilter,
  capabilities,
  defineOption,
  descriptorOf,
  detachFilter,
  drain,
  getOption,
  getOptions,
  getRawOption,
  inheritedSockets,
  joinGroup,
  leaveGroup,
  notify,
  optional,
  prepare,
  prepareConnector,
  receiveBatches,
  receiveDescriptors,
  relay,
  resolveOptions,
  sendBatch,
  sendDescriptors,
  setOption,
  setOptions,
  setRawOption,
  socketPair,
  supervise,
  supports,
  tcp,
  udp,
  unix,
  withSocketOptions,
} from './functions.js';
export { constants } from './options/constants.js';
export { OwnedSocket } from './sockets/owned-socket.js';

// Options
export type { OptionName } from '../platforms/catalogue/index.js';
export type { MemoryInfo } from '../platforms/catalogue/memory-info.js';
export type { NetworkInterface } from '../platforms/catalogue/network-interface.js';
export type { PathMtuDiscovery } from '../platforms/catalogue/path-mtu.js';
export type { PeerCredentials } from '../platforms/catalogue/peer.js';
export type { PortRange } from '../platforms/catalogue/port-range.js';
export type { SocketProtocol } from '../platforms/catalogue/state.js';
export type { AcceptQueue } from '../platforms/catalogue/accept-queue.js';
export type { TcpInfo, TcpState } from '../platforms/catalogue/tcp-info.js';
export type { BpfInstruction } from '../platforms/codecs/bpf.js';
export type { CustomOption, ReadableCustomOption, WritableCustomOption } from './options/custom.js';
export type { MembershipOptions } from './options/multicast.js';
export type { Target } from './options/target.js';
export type {
  OptionValue,
  ReadableOptionName,
  SocketOptions,
  SocketOptionValues,
  WritableOptionName,
} from './options/types.js';

// Making sockets, and preparing other people's
export type { Received, ShutdownDirection } from '../native/kernel.js';
export type { SocketAddress, SocketFamily, SocketType } from '../platforms/socket.js';
export type { ScopeOptions } from './prepare/prepare.js';
export type { Preparation } from './prepare/recipe.js';
export type { Address } from './sockets/address.js';
export type { IpBuilderOptions } from './sockets/builders/ip-builder.js';
export type { TcpBuilder } from './sockets/builders/tcp.js';
export type { UdpBuilder } from './sockets/builders/udp.js';
export type { UnixAddress, UnixBuilder } from './sockets/builders/unix.js';
export type { WaitOptions } from './sockets/cancellation.js';
export type { OwnedSocketOptions } from './sockets/owned-socket.js';
export type { Configure } from './sockets/plans/plan.js';
export type { SendOptions } from './sockets/send.js';

// Sharing a port
export type { DrainOptions, DrainResult } from './sharing/drain.js';
export type { SocketGroup } from './sharing/group.js';
export type { Steering } from './sharing/steering.js';
export type { ConfigLayer, SocketConfig } from './supervisor/config/resolve.js';
export type { SuperviseOptions } from './supervisor/settings.js';
export type { ReloadOptions, Supervisor, SupervisorStatus, WorkerStatus } from './supervisor/supervisor.js';
export type { WorkerEvent, WorkerState } from './supervisor/worker-process.js';

// Moving data and descriptors
export type { ReceivedDatagram } from '../native/transfer-calls.js';
export type { OutgoingDatagram } from './transfer/batches/send.js';
export type { ReceivedSockets } from './transfer/descriptors.js';
export type { RelayOptions } from './transfer/relay/relay.js';
export type { RelayCounts, RunningRelay } from './transfer/relay/session.js';
export type { InheritedSocket } from './transfer/systemd.js';

// What works where
export type { Capability } from './options/trial.js';
export type { Capabilities } from './support/capabilities.js';
export type { FeatureName } from './support/features.js';
