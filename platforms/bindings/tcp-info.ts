/** TCP statistics, which each system keeps in a struct and in units of its own. */
import { enumeration } from '../codecs/scalars.js';
import type { BindingSource } from './binding.js';
import { cOption, cutShort } from './c-options.js';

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

/** The kernel's statistics for a TCP socket. A field that the system lacks, or has not measured yet, is absent. */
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

/** Where a system keeps its statistics. */
export interface TcpInfoLayout {
  readonly option: string;
  readonly struct: string;
  readonly states: Readonly<Record<Exclude<TcpState, 'other'>, string>>;
  /** A C field, and what to multiply it by if its unit is not ours: a number, or another field. */
  readonly fields: {
    readonly [Name in keyof TcpInfo]?: string | readonly [field: string, factor: number | string];
  };
  /** The C field, and its value, that say that a field has not been measured yet. */
  readonly noneYet?: { readonly [Name in keyof TcpInfo]?: readonly [field: string, value: number] };
}

/** The structs grow with their kernels, so a reply may be shorter than the layout. A longer one is cut to it. */
export function tcpInfo(layout: TcpInfoLayout): BindingSource<TcpInfo> {
  return cOption('IPPROTO_TCP', layout.option, (level, option, headers) => {
    const [struct, states] = [headers.struct(layout.struct), enumeration(headers, layout.states)];
    return {
      get(socket): TcpInfo {
        const bytes = socket.getBytes(level, option, struct.size);
        if (!struct.has('tcpi_state', bytes)) throw cutShort(socket);
        const read = (field: string | number): number =>
          typeof field === 'number' ? field : struct.read(bytes, field);
        const fields = Object.entries(layout.fields).flatMap(([name, source]) => {
          const [field, factor] = typeof source === 'string' ? [source, 1] : source;
          const none = layout.noneYet?.[name as keyof TcpInfo];
          const isKnown = struct.has(field, bytes) && !(none && read(none[0]) === none[1]);
          return isKnown ? [[name, Math.round(read(field) * read(factor))] as const] : [];
        });
        return { state: states.fromInt(read('tcpi_state')), ...Object.fromEntries(fields) };
      },
    };
  });
}
