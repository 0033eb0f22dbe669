/** Sockets from the service manager, which serve the `listen` or `bind` that matches them. */
import type { AddressInfo } from 'node:net';
import { basename, dirname, join } from 'node:path';
import type { SocketAddress } from '../../../../platforms/base/socket.js';
import { isAbstract } from '../../../sockets/address.js';
import { isListening } from '../../../sockets/operations.js';
import type { OwnedFd } from '../../../sockets/owned-fd.js';
import type { Claim, ListenerKind } from '../../../sockets/worker-link.js';
import { realPathOf } from '../../working-folder.js';

/** `undefined` for a socket that no program could ask for, such as a connection. */
export function listenerKindOf(owned: OwnedFd): ListenerKind | undefined {
  const socket = owned.borrow('getsockname');
  if (socket.kind === 'udp') return 'udp';
  return (socket.kind === 'tcp' || socket.kind === 'unix') && socket.type === 'stream' && isListening(owned)
    ? socket.kind
    : undefined;
}

/** The file itself may have been removed, and Node 20 pads an abstract name. */
const canonical = (path: string): string =>
  isAbstract(path)
    ? path.replace(/\0+$/, '')
    : join(realPathOf(dirname(path)) ?? dirname(path), basename(path));

/** On a port, the same host is the best match, then the same family, and then any. */
export function findInherited(
  inherited: readonly OwnedFd[],
  { kind, host = '::', port, path = '' }: Claim,
): OwnedFd | undefined {
  const addressOf = (owned: OwnedFd): SocketAddress => owned.borrow('getsockname').localAddress();
  const ofKind = inherited.filter((owned) => listenerKindOf(owned) === kind);
  if (kind === 'unix')
    return ofKind.find((owned) => canonical(addressOf(owned) as string) === canonical(path));
  const ipOf = (owned: OwnedFd): string => (addressOf(owned) as AddressInfo).address;
  const onPort = ofKind.filter((owned) => (addressOf(owned) as AddressInfo).port === port);
  return (
    onPort.find((owned) => ipOf(owned) === host) ??
    onPort.find((owned) => ipOf(owned).includes(':') === host.includes(':')) ??
    onPort[0]
  );
}
