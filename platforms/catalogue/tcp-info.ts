/** The options that Linux answers from `struct tcp_info`. */
import { enumeration } from '../codecs/scalars.js';
import type { Headers } from '../headers.js';
import { cOption } from './bindings.js';
import type { BindingSource } from './entry.js';

/** The state of a TCP socket. */
export type TcpState =
  | 'established'
  | 'syn-sent'
  | 'syn-received'
  | 'fin-wait-1'
  | 'fin-wait-2'
  | 'time-wait'
  | 'closed'
  | 'close-wait'
  | 'last-ack'
  | 'listen'
  | 'closing'
  | 'other';

/** The kernel's statistics for a TCP socket. A field that the system lacks is absent. */
export interface TcpInfo {
  readonly state: TcpState;
  /** The smoothed round-trip time. */
  readonly rttUs?: number;
  readonly rttVarianceUs?: number;
  readonly minRttUs?: number;
  readonly retransmitTimeoutUs?: number;
  /** Segments sent again, over the connection's life. */
  readonly totalRetransmits?: number;
  readonly bytesSent?: number;
  readonly bytesAcked?: number;
  readonly bytesReceived?: number;
  readonly bytesRetransmitted?: number;
  /** Bytes written to the socket that it has not sent yet. */
  readonly bytesNotSent?: number;
  readonly segmentsSent?: number;
  readonly segmentsReceived?: number;
  readonly sendSegmentSize?: number;
  readonly receiveSegmentSize?: number;
  readonly congestionWindowBytes?: number;
  /** The window that the peer has offered, in bytes. */
  readonly sendWindow?: number;
  /** The window offered to the peer, in bytes. */
  readonly receiveWindow?: number;
  readonly pathMtu?: number;
  /** Bytes a second, as last measured. */
  readonly deliveryRate?: number;
  readonly sinceLastSendMs?: number;
  readonly sinceLastReceiveMs?: number;
}

/** The connections that wait for a listener to accept them. */
export interface AcceptQueue {
  readonly length: number;
  /** The backlog, as the kernel has capped it. */
  readonly limit: number;
}

const STATES: Readonly<Record<Exclude<TcpState, 'other'>, string>> = {
  established: 'TCP_ESTABLISHED',
  'syn-sent': 'TCP_SYN_SENT',
  'syn-received': 'TCP_SYN_RECV',
  'fin-wait-1': 'TCP_FIN_WAIT1',
  'fin-wait-2': 'TCP_FIN_WAIT2',
  'time-wait': 'TCP_TIME_WAIT',
  closed: 'TCP_CLOSE',
  'close-wait': 'TCP_CLOSE_WAIT',
  'last-ack': 'TCP_LAST_ACK',
  listen: 'TCP_LISTEN',
  closing: 'TCP_CLOSING',
};

const FIELDS: { readonly [Name in keyof TcpInfo]?: string } = {
  rttUs: 'tcpi_rtt',
  rttVarianceUs: 'tcpi_rttvar',
  minRttUs: 'tcpi_min_rtt',
  retransmitTimeoutUs: 'tcpi_rto',
  totalRetransmits: 'tcpi_total_retrans',
  bytesSent: 'tcpi_bytes_sent',
  bytesAcked: 'tcpi_bytes_acked',
  bytesReceived: 'tcpi_bytes_received',
  bytesRetransmitted: 'tcpi_bytes_retrans',
  bytesNotSent: 'tcpi_notsent_bytes',
  segmentsSent: 'tcpi_segs_out',
  segmentsReceived: 'tcpi_segs_in',
  sendSegmentSize: 'tcpi_snd_mss',
  receiveSegmentSize: 'tcpi_rcv_mss',
  sendWindow: 'tcpi_snd_wnd',
  receiveWindow: 'tcpi_rcv_wnd',
  pathMtu: 'tcpi_pmtu',
  deliveryRate: 'tcpi_delivery_rate',
  sinceLastSendMs: 'tcpi_last_data_sent',
  sinceLastReceiveMs: 'tcpi_last_data_recv',
};

/** The struct grows with the kernel, so the reply may be shorter than the layout. */
function decodeTcpInfo(headers: Headers, bytes: Buffer): TcpInfo {
  const struct = headers.struct('tcp_info');
  const info: Record<string, unknown> = {
    state: enumeration(headers, STATES).fromInt(struct.read(bytes, 'tcpi_state')),
  };
  for (const [name, field] of Object.entries(FIELDS)) {
    if (struct.has(field, bytes)) info[name] = struct.read(bytes, field);
  }
  if (struct.has('tcpi_snd_cwnd', bytes)) {
    info.congestionWindowBytes = struct.read(bytes, 'tcpi_snd_cwnd') * struct.read(bytes, 'tcpi_snd_mss');
  }
  return info as unknown as TcpInfo;
}

export const tcpInfo: BindingSource<TcpInfo> = cOption(
  'IPPROTO_TCP',
  'TCP_INFO',
  (level, option, headers) => ({
    get: (socket): TcpInfo =>
      decodeTcpInfo(headers, socket.getBytes(level, option, headers.struct('tcp_info').size)),
  }),
);

export const acceptQueue: BindingSource<AcceptQueue> = cOption(
  'IPPROTO_TCP',
  'TCP_INFO',
  (level, option, headers) => ({
    get(socket): AcceptQueue {
      const struct = headers.struct('tcp_info');
      const bytes = socket.getBytes(level, option, struct.size);
      if (struct.read(bytes, 'tcpi_state') !== headers.number('TCP_LISTEN')) {
        throw socket.refusal('ENOPROTOOPT', 'only a listener has an accept queue');
      }
      if (!struct.has('tcpi_sacked', bytes))
        throw socket.refusal('ENOTSUP', 'the kernel cut its reply short');
      // A listener has no segments in flight, and Linux reuses these two fields.
      return { length: struct.read(bytes, 'tcpi_unacked'), limit: struct.read(bytes, 'tcpi_sacked') };
    },
  }),
);
