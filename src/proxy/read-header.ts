import { errors } from '../../native/system.js';
import { invalidType } from '../../platforms/base/arguments.js';
import { cancellable, type WaitOptions } from '../sockets/cancellation.js';
import { firstBytesOf } from '../sockets/first-bytes.js';
import { OwnedSocket } from '../sockets/owned-socket.js';
import type { ProxyHeader } from './header.js';
import { HeaderReader } from './header-reader.js';

/**
 * Reads a PROXY protocol header of either version, and not one byte more. Anything else rejects with `EPROTO`. After
 * a rejection the socket is still open, but a part of its stream may be gone.
 */
export function readProxyHeader(socket: OwnedSocket, options?: WaitOptions): Promise<ProxyHeader> {
  return cancellable(options, 'recv', async (cancellation) => {
    if (!(socket instanceof OwnedSocket))
      throw invalidType('socket', "an OwnedSocket (a net.Server's sockets need acceptProxy)", socket);
    const owned = OwnedSocket.unwrap(socket);
    if (owned.borrow('recv').type !== 'stream')
      throw errors().refusal('EPROTOTYPE', 'recv', 'a PROXY protocol header is read from a stream socket');
    // Under `run --accept-proxy`, the listener has read it.
    const { role } = owned;
    if (role.name === 'connection' && role.hasPassedGate) return role.preamble as ProxyHeader;
    const reader = new HeaderReader();
    const header = await owned.take(
      'recv',
      ({ fd }) => reader.readFrom(firstBytesOf(() => fd)),
      cancellation,
    );
    owned.becomeConnection({ preamble: header });
    return header;
  });
}
