/** An `OwnedSocket`'s connect, from a user's address. */
import type { LookupFunction } from 'node:net';
import { kernel, platform } from '../../native/system.js';
import { hasPorts, hasRawAddresses } from '../../platforms/base/socket.js';
import { decodeAddress } from '../../platforms/codecs/address.js';
import { type Address, type HostAndPort, parseHostAddress, parseRawAddress } from './address.js';
import { cancellable, type Cancellation } from './cancellation.js';
import { applyAmbient } from './open/ambient.js';
import { connectNowOrLater } from './operations.js';
import type { OwnedFd } from './owned-fd.js';
import { parsePeer } from './peers.js';
import {
  CONNECT_KEYS,
  type ConnectOptions,
  ipFamilyOf,
  isHostName,
  literalAddress,
  lookUp,
  lookupIn,
  toAddressInfo,
} from './resolve.js';

async function connectToName(
  owned: OwnedFd,
  name: HostAndPort,
  cancellation: Cancellation,
  lookup?: LookupFunction,
): Promise<void> {
  const family = ipFamilyOf(owned.borrow('connect').shape);
  // An IPv6 socket can reach an IPv4 peer too.
  const [first] = await lookUp(name, family === 'ipv4' ? family : undefined, cancellation, lookup);
  await connectNowOrLater(owned, toAddressInfo(first, family, 'remote'), cancellation);
}

function start(
  owned: OwnedFd,
  address: unknown,
  cancellation: Cancellation,
  lookup?: LookupFunction,
): Promise<void> | undefined {
  const { shape } = owned.borrow('connect');
  if (shape.family === 'unix' || shape.family === 'other')
    return connectNowOrLater(owned, literalAddress(address, shape, 'remote'), cancellation);
  if (address instanceof Uint8Array && hasRawAddresses(shape)) {
    const sockaddr = parseRawAddress(address);
    const known = decodeAddress(platform().headers, sockaddr, kernel().interfaces);
    applyAmbient(owned, 'connect', typeof known === 'object' ? known.port : 0);
    return connectNowOrLater(owned, sockaddr, cancellation);
  }
  const peer = hasPorts(shape) ? parsePeer(address) : parseHostAddress(address);
  applyAmbient(owned, 'connect', peer.port);
  if (isHostName(peer)) return connectToName(owned, peer, cancellation, lookup);
  return connectNowOrLater(owned, toAddressInfo(peer, ipFamilyOf(shape), 'remote'), cancellation);
}

/** Unless it succeeds at once, it leaves its promise on the descriptor, for a relay to wait for. */
export function connectTo(
  owned: OwnedFd,
  address: Address | Uint8Array,
  options: ConnectOptions | undefined,
): Promise<void> {
  let isConnected = false;
  const result = cancellable(
    options,
    'connect',
    (cancellation) => {
      const waiting = start(owned, address, cancellation, lookupIn(options));
      isConnected = !waiting;
      return waiting;
    },
    CONNECT_KEYS,
  );
  return isConnected ? result : owned.whileConnecting(result);
}
