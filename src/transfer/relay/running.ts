/** What the caller of `relay` gets. */
import type { TcpInfo } from '../../../platforms/bindings/tcp-info.js';
import type { WaitOptions } from '../../sockets/cancellation.js';

/** One of a relay's two sockets. */
export type RelaySide = 'client' | 'upstream';

/** What a relay rejects with. */
export interface RelayError extends Error {
  readonly code?: string;
  /** The socket that failed or was closed. A timeout, an abort, a drain and a bad argument have none. */
  readonly side?: RelaySide;
  /** With `ETIMEDOUT`: the option whose time ran out. A socket's own timeout has none. */
  readonly limit?: 'timeoutMs' | 'idleTimeoutMs' | 'halfCloseTimeoutMs';
}

/** The bytes that a relay has passed on. */
export interface RelayCounts {
  /** From the client to the upstream. */
  readonly sent: number;
  /** From the upstream to the client. */
  readonly received: number;
}

/** The promise of a relay's final counts, which also shows the counts so far. */
export interface RunningRelay extends Promise<RelayCounts>, RelayCounts {
  /** The side that first ended its stream, failed or was closed. */
  readonly endedBy: RelaySide | undefined;
  /** With the `tcpInfo` option, once the relay is over: the last statistics of each side that is a TCP connection. */
  readonly tcpInfo: Readonly<Record<RelaySide, TcpInfo | undefined>> | undefined;
  /**
   * Stops reading, writes out what is in hand, and gives both sockets back open. The relay then resolves with its
   * counts. The result is `false` if the relay ends first. After a timeout or an abort the relay goes on.
   */
  detach(options?: WaitOptions): Promise<boolean>;
}

type Fields = Omit<RunningRelay, keyof Promise<unknown>>;

/** A running relay as its session sees it. */
export type Report = Promise<RelayCounts> & { -readonly [Key in keyof Fields]: Fields[Key] };

export function withReport(promise: Promise<RelayCounts>, detach: RunningRelay['detach']): Report {
  const report = promise as Report;
  report.sent = report.received = 0;
  report.endedBy = report.tcpInfo = undefined;
  report.detach = detach;
  return report;
}
