/** Every option, once. The doc comment on an entry is what editors show and what the reference prints. */
import { bufferOptions } from './buffers.js';
import type { Entry } from './entry.js';
import { ipOptions } from './ip.js';
import { multicastOptions } from './multicast.js';
import { socketOptions } from './socket.js';
import { stateOptions } from './state.js';
import { tcpOptions } from './tcp.js';
import { udpOptions } from './udp.js';
import { unixOptions } from './unix.js';

export type Catalogue = typeof ipOptions &
  typeof multicastOptions &
  typeof tcpOptions &
  typeof udpOptions &
  typeof unixOptions &
  typeof socketOptions &
  typeof bufferOptions &
  typeof stateOptions;

/** The name of an option. */
export type OptionName = keyof Catalogue;

/**
 * Options are set in this order. One comes after any that overwrites it (`tos`, then `priority`), and the buffer
 * sizes, which cannot be taken back, come after all that a kernel is likely to refuse.
 */
export const catalogue = {
  ...ipOptions,
  ...multicastOptions,
  ...tcpOptions,
  ...udpOptions,
  ...unixOptions,
  ...socketOptions,
  ...bufferOptions,
  ...stateOptions,
} satisfies Catalogue as unknown as Readonly<Record<OptionName, Entry>>;

export const OPTION_NAMES = Object.keys(catalogue) as readonly OptionName[];
