/** Control messages: the ancillary data of `sendmsg` and `recvmsg`. */
import type { AddressInfo } from 'node:net';
import type { Headers } from '../base/headers.js';
import type { Struct } from '../base/struct.js';
import { ipToBytes, unmapIp } from './ip.js';

/** One item of a message's ancillary data, as `struct cmsghdr` has it. */
export interface ControlMessage<Data extends Uint8Array = Buffer> {
  /** Such as `constants.SOL_SOCKET`. */
  readonly level: number;
  /** Such as `constants.SCM_RIGHTS`. */
  readonly type: number;
  readonly data: Data;
}

/** The fields of the IP header that one datagram sets for itself. */
export interface Marks {
  readonly tos: number | undefined;
  readonly ttl: number | undefined;
  /** Where the datagram goes, which decides its IP version. An IPv4 address is not mapped. */
  readonly destinationIp: string;
}

export const controlHeader = (headers: Headers): Struct =>
  headers.struct(headers.hasStruct('cmsghdr') ? 'cmsghdr' : 'WSACMSGHDR');

/** The room that a message with `length` bytes of data takes, as C's `CMSG_SPACE` has it. */
export function controlSpace(headers: Headers, length: number): number {
  const alignment = headers.number('CMSG_ALIGNMENT');
  return headers.number('CMSG_DATA_OFFSET') + Math.ceil(length / alignment) * alignment;
}

export function encodeControlMessage(
  headers: Headers,
  { level, type, data }: ControlMessage<Uint8Array>,
): Buffer {
  const offset = headers.number('CMSG_DATA_OFFSET');
  const bytes = Buffer.alloc(controlSpace(headers, data.length));
  const fields = { cmsg_len: offset + data.length, cmsg_level: level, cmsg_type: type };
  bytes.set(controlHeader(headers).encode(fields));
  bytes.set(data, offset);
  return bytes;
}

export const encodeControl = (headers: Headers, level: string, type: string, data: Uint8Array): Buffer =>
  encodeControlMessage(headers, { level: headers.number(level), type: headers.number(type), data });

/**
 * It stops at a message whose length makes no sense. macOS leaves the full length on one that it has cut short, and
 * `keepsCutShort` gives the part of that one that came.
 */
export function splitControl(headers: Headers, bytes: Buffer, keepsCutShort = false): ControlMessage[] {
  const cmsghdr = controlHeader(headers);
  const [dataOffset, alignment] = [headers.number('CMSG_DATA_OFFSET'), headers.number('CMSG_ALIGNMENT')];
  const messages: ControlMessage[] = [];
  for (let at = 0; at + dataOffset <= bytes.length;) {
    const length = cmsghdr.read(bytes, 'cmsg_len', at);
    if (length < dataOffset || (at + length > bytes.length && !keepsCutShort)) break;
    messages.push({
      level: cmsghdr.read(bytes, 'cmsg_level', at),
      type: cmsghdr.read(bytes, 'cmsg_type', at),
      data: bytes.subarray(at + dataOffset, at + length),
    });
    at += Math.ceil(length / alignment) * alignment;
  }
  return messages;
}

/** The messages that Linux takes for a datagram's marks. */
export function encodeMarks(headers: Headers, { tos, ttl, destinationIp }: Marks): Buffer[] {
  const [level, tosType, ttlType] = destinationIp.includes(':')
    ? (['IPPROTO_IPV6', 'IPV6_TCLASS', 'IPV6_HOPLIMIT'] as const)
    : (['IPPROTO_IP', 'IP_TOS', 'IP_TTL'] as const);
  const encode = (type: string, value: number | undefined): Buffer[] =>
    value === undefined ? [] : [encodeControl(headers, level, type, Uint8Array.of(value, 0, 0, 0))];
  return [...encode(tosType, tos), ...encode(ttlType, ttl)];
}

/** The message that picks a datagram's source address and interface. A wildcard, or an index of 0, leaves that choice open. */
export function encodePacketInfo(headers: Headers, source: AddressInfo, interfaceIndex = 0): Buffer {
  const [ip = ''] = source.address.split('%');
  // An IPv4 datagram is sent by the IPv4 code, also from a dual-stack socket.
  const bytes = ipToBytes(unmapIp(ip));
  if (bytes.length === 16) {
    const info = headers.struct('in6_pktinfo').encode({ ipi6_addr: bytes, ipi6_ifindex: interfaceIndex });
    return encodeControl(headers, 'IPPROTO_IPV6', 'IPV6_PKTINFO', info);
  }
  if (!headers.hasStruct('in_pktinfo')) return encodeControl(headers, 'IPPROTO_IP', 'IP_SENDSRCADDR', bytes);
  const struct = headers.struct('in_pktinfo');
  const sourceField = struct.has('ipi_spec_dst') ? 'ipi_spec_dst' : 'ipi_addr';
  const info = struct.encode({ [sourceField]: bytes, ipi_ifindex: interfaceIndex });
  return encodeControl(headers, 'IPPROTO_IP', 'IP_PKTINFO', info);
}
