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

/**
 * The sockets that serve a claim, the best match first. On a port, those of the same host are taken, or else those of the
 * same family, or else any. A wildcard stands for all that it would cover. A UDP socket answers through the one that it
 * has, so it gets only one.
 */
export function findInherited(
  inherited: readonly OwnedFd[],
  { kind, host = '::', port, path = '', options }: Claim,
): OwnedFd[] {
  const addressOf = (owned: OwnedFd): SocketAddress => owned.borrow('getsockname').localAddress();
  const ofKind = inherited.filter((owned) => listenerKindOf(owned) === kind);
  if (kind === 'unix')
    return ofKind.filter((owned) => canonical(addressOf(owned) as string) === canonical(path)).slice(0, 1);
  const ipOf = (owned: OwnedFd): string => (addressOf(owned) as AddressInfo).address;
  const onPort = ofKind.filter((owned) => (addressOf(owned) as AddressInfo).port === port);
  const sameHost = onPort.filter((owned) => ipOf(owned) === host);
  const sameFamily = onPort.filter((owned) => ipOf(owned).includes(':') === host.includes(':'));
  const best = [sameHost, sameFamily].find(({ length }) => length > 0) ?? onPort;
  const covered =
    host === '::' && !options.ipv6Only ? onPort : host === '::' || host === '0.0.0.0' ? sameFamily : [];
  return [...new Set([...best, ...covered])].slice(0, kind === 'udp' ? 1 : Infinity);
}
