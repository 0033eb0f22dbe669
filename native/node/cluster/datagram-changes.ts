/** Follows what a program changes on a UDP socket that other workers share, and hides what they have changed. */
import dgram from 'node:dgram';
import type { AddressInfo } from 'node:net';
import { getSystemErrorName } from 'node:util';
import type { Membership } from '../../../platforms/bindings/membership.js';
import type { Handle } from '../../readiness/uv-handles.js';
import { SocketRef } from '../../socket-ref.js';
import { errors, kernel } from '../../system.js';
import { openDatagramOnto } from '../hand-over.js';
import { datagramStateOf } from '../handles.js';
import { wrapMethod } from '../patches.js';

export interface DatagramChanges {
  noteOption(name: string): void;
  isMember(membership: Membership): boolean;
  noteMembership(membership: Membership, isMember: boolean): void;
  notePeer(): void;
}

interface DatagramHandle extends Handle {
  getpeername(out: object): number;
  disconnect(): number;
}

/** A handle's setters, and the option that each sets. */
const OPTIONS = {
  setBroadcast: 'broadcast',
  setTTL: 'ttl',
  setMulticastTTL: 'multicastTtl',
  setMulticastLoopback: 'multicastLoop',
  setMulticastInterface: 'multicastInterface',
} as const;

/** The methods that join and leave, and whether their first argument is a source. */
const MEMBERSHIP_METHODS = [
  ['addMembership', 'dropMembership', false],
  ['addSourceSpecificMembership', 'dropSourceSpecificMembership', true],
] as const;

function membershipIn(args: readonly unknown[], hasSource: boolean): Membership {
  const [source, group, networkInterface] = (hasSource ? args : [undefined, ...args]) as (
    string | undefined
  )[];
  return { group: String(group), source, interface: networkInterface || 0 };
}

/** Whether a join that failed with this code has found the membership there. Linux has another code for one with a source. */
export const foundMembership = (code: string, { source }: Membership): boolean =>
  code === 'EADDRINUSE' || (code === 'EADDRNOTAVAIL' && source !== undefined);

/** libuv refuses to connect, or to send elsewhere, if the socket had a peer when it came. Other workers still need that. */
function forgetPeer(handle: DatagramHandle): void {
  const peer = {} as AddressInfo;
  if (handle.getpeername(peer) === 0 && handle.disconnect() === 0)
    kernel().connect(handle.fd as number, peer);
}

export function followDatagramChanges(handle: Handle, changes: DatagramChanges): void {
  const afterSuccess = (method: string, note: () => void): unknown =>
    wrapMethod(handle, method, (_, inner, args) => {
      const status = inner.apply(handle, args);
      if (status === 0) note();
      return status;
    });
  for (const [method, option] of Object.entries(OPTIONS))
    afterSuccess(method, () => changes.noteOption(option));
  forgetPeer(handle as DatagramHandle);
  afterSuccess('connect', () => changes.notePeer());

  for (const [join, leave, hasSource] of MEMBERSHIP_METHODS) {
    wrapMethod(handle, join, (_, inner, args) => {
      const [status, membership] = [inner.apply(handle, args) as number, membershipIn(args, hasSource)];
      if (
        status !== 0 &&
        (changes.isMember(membership) || !foundMembership(getSystemErrorName(status), membership))
      )
        return status;
      changes.noteMembership(membership, true);
      return 0;
    });
    wrapMethod(handle, leave, (_, __, args) => {
      const membership = membershipIn(args, hasSource);
      if (!changes.isMember(membership))
        return errors().refusal('EADDRNOTAVAIL', 'setsockopt', 'no member').errno;
      changes.noteMembership(membership, false);
      return 0;
    });
  }
}

/** Takes a UDP socket's peer away. libuv knows how each system does that. */
export function disconnectDatagram({ fd, shape }: SocketRef): void {
  const carrier = dgram.createSocket(shape.family === 'ipv6' ? 'udp6' : 'udp4');
  const handle = datagramStateOf(carrier)?.handle as DatagramHandle;
  const socket = new SocketRef(kernel().duplicate(fd), shape);
  openDatagramOnto(handle, { socket, file: undefined, onTaken: () => undefined });
  handle.disconnect();
  carrier.close();
}
