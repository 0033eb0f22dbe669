import { checkBoolean, checkKeys } from '../../../platforms/base/arguments.js';
import { checkSignal, parseTimeout, WAIT_KEYS, type WaitOptions } from '../../sockets/cancellation.js';

/** How a relay may end early, and what it reports. */
export interface RelayOptions extends WaitOptions {
  /** After this long without a byte either way, the relay rejects with `ETIMEDOUT`. */
  readonly idleTimeoutMs?: number | undefined;
  /** This long after one side has ended its stream, the relay rejects with `ETIMEDOUT` unless the other has too. */
  readonly halfCloseTimeoutMs?: number | undefined;
  /** Keeps both sides' last `tcpInfo` on the running relay. Each is `undefined` on a system that lacks it. */
  readonly tcpInfo?: boolean | undefined;
}

const KEYS = [...WAIT_KEYS, 'idleTimeoutMs', 'halfCloseTimeoutMs', 'tcpInfo'] as const;

export function checkRelayOptions(options: unknown): RelayOptions {
  if (options === undefined) return {};
  const given = checkKeys(options, 'options', KEYS);
  const tcpInfo = given.tcpInfo !== undefined && checkBoolean(given.tcpInfo, 'tcpInfo');
  return {
    signal: checkSignal(given.signal),
    timeoutMs: parseTimeout(given.timeoutMs, 'timeoutMs'),
    idleTimeoutMs: parseTimeout(given.idleTimeoutMs, 'idleTimeoutMs', 1),
    halfCloseTimeoutMs: parseTimeout(given.halfCloseTimeoutMs, 'halfCloseTimeoutMs'),
    tcpInfo,
  };
}
