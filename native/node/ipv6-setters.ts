/** libuv learns that a UDP socket is IPv6 only by binding it. On one that it was given, it would set IPv4's options. */
import { SocketError } from '../errors/socket-error.js';
import type { Handle } from '../readiness/uv-handles.js';
import { errors, platform } from '../system.js';
import { borrowFromHandle } from './borrow.js';
import { wrapMethod } from './patches.js';

const MOST_HOPS = 255;

/** A handle's method, its option, and the least value that libuv takes for it. */
const SETTERS = [
  ['setTTL', 'IPV6_UNICAST_HOPS', 1],
  ['setMulticastTTL', 'IPV6_MULTICAST_HOPS', -1],
  ['setMulticastLoopback', 'IPV6_MULTICAST_LOOP', -1],
] as const;

export function useIpv6Setters(handle: Handle): void {
  const { headers } = platform();
  for (const [method, option, least] of SETTERS) {
    wrapMethod(handle, method, (_, __, [given]) => {
      const value = (given as number) | 0;
      try {
        if (value < least || value > MOST_HOPS)
          throw errors().refusal('EINVAL', 'setsockopt', 'out of range');
        borrowFromHandle(handle).setInt(headers.number('IPPROTO_IPV6'), headers.number(option), value);
        return 0;
      } catch (error) {
        if (error instanceof SocketError) return error.errno;
        throw error;
      }
    });
  }
}
