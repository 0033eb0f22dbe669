export * from './entries/options.js';
export { attachFilter, detachFilter } from './sockets/filters.js';

export { tcp } from './builders/tcp.js';
export { udp } from './builders/udp.js';
export { unix } from './builders/unix.js';
export { OwnedSocket } from './sockets/owned-socket.js';
export { socketPair } from './sockets/socket-pair.js';

export { setDefaultOptions } from './prepare/default-options.js';
export { prepare, prepareConnector, withSocketOptions } from './prepare/prepare.js';

export { drain } from './sharing/drain.js';
export { resolveOptions } from './config/resolve.js';
export { supervise } from './supervise.js';

export { receiveBatches } from './transfer/batches/receive.js';
export { sendBatch } from './transfer/batches/send.js';
export { receiveDescriptors, sendDescriptors } from './transfer/descriptors.js';
export { relay } from './transfer/relay/relay.js';
export { inheritedSockets, notify } from './transfer/systemd.js';

export { acceptProxy } from './proxy/accept-proxy.js';
export { proxyHeaderOf } from './proxy/header-of.js';
export { parseProxyHeader } from './proxy/parse-header.js';
export { readProxyHeader } from './proxy/read-header.js';
export { proxyHeader } from './proxy/write-header.js';

export { capabilities } from './capabilities/capabilities.js';

// Making sockets, and preparing other people's
export type { Received, ReceivedMessage, ShutdownDirection } from '../native/kernel.js';
export type { AnyAddress, SocketAddress, SocketFamily, SocketType } from '../platforms/base/socket.js';
export type { ControlMessage } from '../platforms/codecs/control.js';
export type { ScopeOptions } from './prepare/prepare.js';
export type { Preparation } from './prepare/preparation.js';
export type { Address } from './sockets/address.js';
export type { IpBuilderOptions } from './builders/ip-builder.js';
export type { TcpBuilder } from './builders/tcp.js';
export type { UdpBuilder } from './builders/udp.js';
export type { UnixAddress, UnixBuilder, UnixBuilderOptions } from './builders/unix.js';
export type { WaitOptions } from './sockets/cancellation.js';
export type { ConnectOptions } from './sockets/resolve.js';
export type { OwnedSocketOptions } from './sockets/owned-socket.js';
export type { Configure } from './sockets/open/plan.js';
export type { ReceiveOptions } from './sockets/receive.js';
export type { SendOptions } from './sockets/send.js';
export type { SendFileOptions } from './sockets/send-file.js';
export type { ReceiveMessageOptions, SendMessageOptions } from './sockets/messages.js';
export type { QueuedError } from '../native/error-queue.js';

// Sharing a port
export type { DrainOptions, DrainResult } from './sharing/drain.js';
export type { SocketGroup } from './sharing/group.js';
export type { Steering } from './sharing/steering.js';
export type { ConfigLayer, SocketConfig } from './config/resolve.js';
export type { SuperviseOptions } from './supervisor/primary/settings.js';
export type { ReloadOptions, Supervisor } from './supervisor/primary/supervisor.js';
export type {
  ExitReason,
  StallEvent,
  SupervisorStatus,
  SlotStatus,
  LastExit,
  WorkerEvent,
  WorkerState,
  WorkerStatus,
} from './supervisor/primary/events.js';

// Moving data and descriptors
export type { DatagramFacts, ReceivedDatagram } from '../native/kernel.js';
export type { OutgoingDatagram, SendBatchOptions } from './transfer/batches/send.js';
export type { ReceivedSockets } from './transfer/descriptors.js';
export type { RelayOptions } from './transfer/relay/options.js';
export type { RelayCounts, RelayError, RelaySide, RunningRelay } from './transfer/relay/running.js';
export type { InheritedSocket } from './transfer/systemd.js';

// The PROXY protocol
export type { AcceptProxyOptions } from './proxy/accept-proxy.js';
export type { ParsedProxyHeader, ProxyHeader, ProxyTlv } from './proxy/header.js';
export type { ProxyAddresses, ProxyHeaderOptions } from './proxy/write-header.js';

// What works where
export type { Capability } from './options/trial.js';
export type { Capabilities } from './capabilities/capabilities.js';
