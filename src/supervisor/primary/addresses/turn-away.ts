/** Resets the clients that wait at a socket which no worker is going to serve, so that they can try elsewhere. */
import { kernel } from '../../../../native/system.js';
import { optionNamed } from '../../../options/option.js';
import { OwnedFd } from '../../../sockets/owned-fd.js';

/** The rest wait for the next look at the socket, so that a flood cannot hold the supervisor up. */
const MOST_AT_ONCE = 256;

export function turnAway(listener: OwnedFd): void {
  try {
    const source = listener.borrow('accept');
    source.keepNonBlocking();
    for (
      let count = 0, fd;
      count < MOST_AT_ONCE && (fd = kernel().accept(source.fd)) !== undefined;
      count++
    ) {
      const client = OwnedFd.adopt(fd);
      try {
        // After a plain close, a client could take the silence for an empty answer.
        if (source.kind === 'tcp') optionNamed('lingerMs').set(client.borrow('setsockopt'), 0);
      } finally {
        client.close();
      }
    }
  } catch {
    // This process is out of descriptors, or the client has left. The next look tries again.
  }
}
