import type { AddressInfo } from 'node:net';
import { hasCode, type SocketAddress } from '../base/socket.js';
import { decodeAddress } from '../codecs/address.js';
import { unmapIp } from '../codecs/ip.js';
import type { BindingSource } from './binding.js';

const bareIp = ({ address }: AddressInfo): string => unmapIp(address.replace(/%.*/, ''));

function isSame(address: AddressInfo, other: SocketAddress | undefined): boolean {
  return typeof other === 'object' && address.port === other.port && bareIp(address) === bareIp(other);
}

/** Asks the kernel's connection tracking what the client dialled. */
export const originalDestination: BindingSource<AddressInfo | null> = (headers) => {
  const [ipv4Option, ipv6Option] = [headers.find('SO_ORIGINAL_DST'), headers.find('IP6T_SO_ORIGINAL_DST')];
  if (ipv4Option === undefined || ipv6Option === undefined) return undefined;
  return {
    cNames: ['SO_ORIGINAL_DST', 'IP6T_SO_ORIGINAL_DST'],
    get(socket): AddressInfo | null {
      const local = socket.localAddress() as AddressInfo;
      let bytes: Buffer;
      try {
        // The traffic's family decides, and not the socket's: an IPv4 client may have reached a dual-stack listener.
        bytes = bareIp(local).includes(':')
          ? socket.getBytes(headers.number('IPPROTO_IPV6'), ipv6Option, headers.struct('sockaddr_in6').size)
          : socket.getBytes(headers.number('IPPROTO_IP'), ipv4Option, headers.struct('sockaddr_in').size);
      } catch (error) {
        // Nothing tracks this connection, so nothing has redirected it. gVisor says that with ENOTCONN.
        if (hasCode(error, 'ENOENT', 'ENOPROTOOPT', 'ENOTCONN')) return null;
        throw error;
      }
      const dialled = decodeAddress(headers, bytes, socket.interfaces);
      if (typeof dialled !== 'object') return null;
      // Without a redirect the answer is this end's address; on the connecting end it is the peer's.
      return isSame(dialled, local) || isSame(dialled, socket.remoteAddress()) ? null : dialled;
    },
  };
};
