/** Options of UDP. */
import { flag, int } from '../bindings/c-options.js';
import { boolean, integer } from '../bindings/values.js';
import { SIGNED } from '../codecs/scalars.js';
import { readWrite, UDP } from './entry.js';

export const udpOptions = {
  /** Gathers every send into one datagram, which leaves when this is switched off. */
  udpCork: readWrite({ kinds: UDP, value: boolean, example: true, binding: flag('IPPROTO_UDP', 'UDP_CORK') }),

  /** Has the kernel cut each send into datagrams of this many bytes; 0 is off. */
  udpSegmentSize: readWrite({
    kinds: UDP,
    value: integer(0, 65_535),
    example: 1200,
    binding: int('IPPROTO_UDP', 'UDP_SEGMENT', SIGNED),
  }),

  /** Lets the kernel deliver a sender's datagrams joined in bundles. A `dgram.Socket` refuses it, since Node cannot split them again. */
  udpGro: readWrite({
    kinds: UDP,
    value: boolean,
    example: true,
    harmsNode: 'a dgram.Socket would take a bundle for one datagram; use openOwned() with receiveBatches()',
    binding: flag('IPPROTO_UDP', 'UDP_GRO'),
  }),
};
