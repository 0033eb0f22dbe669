/** Reads the control messages that come with a datagram. */
import type { AddressInfo } from 'node:net';
import type { Headers } from '../headers.js';
import type { Interfaces } from '../socket.js';
import { decodeAddress } from './address.js';
import { controlHeader } from './control.js';
import { ipToText } from './ip.js';

interface ControlMessage {
  readonly level: number;
  readonly type: number;
  readonly data: Buffer;
}

/** A message that was cut short has the bytes that are there. */
function splitControl(headers: Headers, bytes: Buffer): ControlMessage[] {
  const cmsghdr = controlHeader(headers);
  const [dataOffset, alignment] = [headers.number('CMSG_DATA_OFFSET'), headers.number('CMSG_ALIGNMENT')];
  const messages: ControlMessage[] = [];
  for (let at = 0; at + dataOffset <= bytes.length;) {
    const length = cmsghdr.read(bytes, 'cmsg_len', at);
    if (length < dataOffset) break;
    messages.push({
      level: cmsghdr.read(bytes, 'cmsg_level', at),
      type: cmsghdr.read(bytes, 'cmsg_type', at),
      data: bytes.subarray(at + dataOffset, at + length),
    });
    at += Math.ceil(length / alignment) * alignment;
  }
  return messages;
}

export interface Ancillary {
  /** The destination's IP address alone. */
  destinationIp?: string;
  originalDestination?: AddressInfo;
  interfaceIndex?: number;
  tos?: number;
  ttl?: number;
  timestampNs?: bigint;
  mark?: number;
  drops?: number;
  /** The size of the datagrams that this bundle joins. */
  segmentSize?: number;
}

type Decoder = (data: Buffer) => Ancillary;

/** Systems differ in whether these come as a byte or as an int. */
const byteOrInt = (data: Buffer): number => (data.length < 4 ? data.readUInt8() : data.readUInt32LE());

function decodersFor(headers: Headers, interfaces: Interfaces): Record<string, Record<string, Decoder>> {
  const packetInfo =
    (name: string, prefix: string): Decoder =>
    (data) => ({
      destinationIp: ipToText(headers.struct(name).slice(data, `${prefix}_addr`)),
      interfaceIndex: headers.struct(name).read(data, `${prefix}_ifindex`),
    });
  const time =
    (name: string, fraction: string, unitNs: number): Decoder =>
    (data) => ({
      timestampNs:
        BigInt(headers.struct(name).read(data, 'tv_sec')) * 1_000_000_000n +
        BigInt(headers.struct(name).read(data, fraction) * unitNs),
    });
  const original: Decoder = (data) => ({
    originalDestination: decodeAddress(headers, data, interfaces) as AddressInfo,
  });
  const tos: Decoder = (data) => ({ tos: byteOrInt(data) });
  const ttl: Decoder = (data) => ({ ttl: byteOrInt(data) });
  return {
    SOL_SOCKET: {
      SCM_TIMESTAMPNS: time('timespec', 'tv_nsec', 1),
      SCM_TIMESTAMP: time('timeval', 'tv_usec', 1000),
      SO_MARK: (data) => ({ mark: byteOrInt(data) }),
      SO_RXQ_OVFL: (data) => ({ drops: byteOrInt(data) }),
    },
    IPPROTO_IP: {
      IP_PKTINFO: packetInfo('in_pktinfo', 'ipi'),
      IP_RECVDSTADDR: (data) => ({ destinationIp: ipToText(data.subarray(0, 4)) }),
      IP_RECVIF: (data) => ({ interfaceIndex: headers.struct('sockaddr_dl').read(data, 'sdl_index') }),
      IP_ORIGDSTADDR: original,
      // Linux labels these two with the option that sets them, and the BSDs with the one that asks for them.
      IP_TOS: tos,
      IP_RECVTOS: tos,
      IP_TTL: ttl,
      IP_RECVTTL: ttl,
    },
    IPPROTO_IPV6: {
      IPV6_PKTINFO: packetInfo('in6_pktinfo', 'ipi6'),
      IPV6_ORIGDSTADDR: original,
      IPV6_TCLASS: tos,
      IPV6_HOPLIMIT: ttl,
    },
    IPPROTO_UDP: { UDP_GRO: (data) => ({ segmentSize: byteOrInt(data) }) },
  };
}

/** The function that reads a datagram's whole control messages. It passes over those that it does not know. */
export function ancillaryDecoder(headers: Headers, interfaces: Interfaces): (bytes: Buffer) => Ancillary {
  const levels = new Map(
    Object.entries(decodersFor(headers, interfaces)).map(([level, types]) => [
      headers.find(level),
      new Map(Object.entries(types).map(([type, decoder]) => [headers.find(type), decoder])),
    ]),
  );
  return (bytes) => {
    const ancillary: Ancillary = {};
    for (const { level, type, data } of splitControl(headers, bytes))
      Object.assign(ancillary, levels.get(level)?.get(type)?.(data));
    return ancillary;
  };
}
