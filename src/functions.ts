/** Every exported function. The build loads them on the first call of any, so nothing else may be exported here. */
export { defineOption } from './options/custom.js';
export { attachFilter, detachFilter } from './options/filters.js';
export { joinGroup, leaveGroup } from './options/multicast.js';
export { getOption, getOptions, optional, setOption, setOptions } from './options/named.js';
export { getRawOption, setRawOption } from './options/raw.js';
export { descriptorOf } from './options/target.js';

export { tcp } from './sockets/builders/tcp.js';
export { udp } from './sockets/builders/udp.js';
export { unix } from './sockets/builders/unix.js';
export { socketPair } from './sockets/socket-pair.js';

export { prepare, prepareConnector, withSocketOptions } from './prepare/prepare.js';

export { drain } from './sharing/drain.js';
export { resolveOptions } from './supervisor/config/resolve.js';
export { supervise } from './supervisor/supervisor.js';

export { receiveBatches } from './transfer/batches/receive.js';
export { sendBatch } from './transfer/batches/send.js';
export { receiveDescriptors, sendDescriptors } from './transfer/descriptors.js';
export { relay } from './transfer/relay/relay.js';
export { inheritedSockets, notify } from './transfer/systemd.js';

export { capabilities } from './support/capabilities.js';
export { supports } from './support/supports.js';
