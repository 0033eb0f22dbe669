import type { TcpInfoLayout } from './tcp-info.js';

const US_PER_MS = 1000;

export const LINUX_TCP_INFO: TcpInfoLayout = {
  option: 'TCP_INFO',
  struct: 'tcp_info',
  states: {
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
  },
  fields: {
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
    congestionWindowBytes: ['tcpi_snd_cwnd', 'tcpi_snd_mss'],
    sendWindow: 'tcpi_snd_wnd',
    receiveWindow: 'tcpi_rcv_wnd',
    pathMtu: 'tcpi_pmtu',
    deliveryRate: 'tcpi_delivery_rate',
    sinceLastSendMs: 'tcpi_last_data_sent',
    sinceLastReceiveMs: 'tcpi_last_data_recv',
  },
  // Until the first round trip, the least time is all ones, or 0 on a listener, and the variance is a guess.
  noneYet: {
    rttUs: ['tcpi_rtt', 0],
    rttVarianceUs: ['tcpi_rtt', 0],
    minRttUs: ['tcpi_rtt', 0],
    deliveryRate: ['tcpi_delivery_rate', 0],
  },
};

const BSD_STATES: TcpInfoLayout['states'] = {
  established: 'TCPS_ESTABLISHED',
  'syn-sent': 'TCPS_SYN_SENT',
  'syn-received': 'TCPS_SYN_RECEIVED',
  'fin-wait-1': 'TCPS_FIN_WAIT_1',
  'fin-wait-2': 'TCPS_FIN_WAIT_2',
  'time-wait': 'TCPS_TIME_WAIT',
  closed: 'TCPS_CLOSED',
  'close-wait': 'TCPS_CLOSE_WAIT',
  'last-ack': 'TCPS_LAST_ACK',
  listen: 'TCPS_LISTEN',
  closing: 'TCPS_CLOSING',
};

/** Times are in milliseconds. The timeout is 0 while nothing waits to be acknowledged. */
export const DARWIN_TCP_INFO: TcpInfoLayout = {
  option: 'TCP_CONNECTION_INFO',
  struct: 'tcp_connection_info',
  states: BSD_STATES,
  fields: {
    rttUs: ['tcpi_srtt', US_PER_MS],
    rttVarianceUs: ['tcpi_rttvar', US_PER_MS],
    retransmitTimeoutUs: ['tcpi_rto', US_PER_MS],
    totalRetransmits: 'tcpi_txretransmitpackets',
    bytesSent: 'tcpi_txbytes',
    bytesReceived: 'tcpi_rxbytes',
    bytesRetransmitted: 'tcpi_txretransmitbytes',
    segmentsSent: 'tcpi_txpackets',
    segmentsReceived: 'tcpi_rxpackets',
    sendSegmentSize: 'tcpi_maxseg',
    congestionWindowBytes: 'tcpi_snd_cwnd',
    sendWindow: 'tcpi_snd_wnd',
    receiveWindow: 'tcpi_rcv_wnd',
  },
};

/** Linux's names, but the congestion window is in bytes and every time is in microseconds. */
export const FREEBSD_TCP_INFO: TcpInfoLayout = {
  option: 'TCP_INFO',
  struct: 'tcp_info',
  states: BSD_STATES,
  fields: {
    rttUs: 'tcpi_rtt',
    rttVarianceUs: 'tcpi_rttvar',
    retransmitTimeoutUs: 'tcpi_rto',
    totalRetransmits: 'tcpi_snd_rexmitpack',
    sendSegmentSize: 'tcpi_snd_mss',
    receiveSegmentSize: 'tcpi_rcv_mss',
    congestionWindowBytes: 'tcpi_snd_cwnd',
    sendWindow: 'tcpi_snd_wnd',
    receiveWindow: 'tcpi_rcv_space',
    sinceLastReceiveMs: ['tcpi_last_data_recv', 1 / US_PER_MS],
  },
};
