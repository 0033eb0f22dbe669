/** Reads the control messages that come with a datagram. */
import type { AddressInfo } from 'node:net';
import type { Headers } from '../base/headers.js';
import type { Interfaces } from '../base/socket.js';
import type { Struct } from '../base/struct.js';
import { decodeAddress } from './address.js';
import { splitControl } from './control.js';
import { ipToText, IPV4_BYTES } from './ip.js';

export interface Ancillary {
  /** The destination's IP address alone. */
  destinationIp?: string;
  /** The local IPv4 address that Linux would answer from. macOS has the field, and leaves it at zero. */
  localIp?: string;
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

/** `undefined` if the data is too short to hold the fact. */
type Decoder = (data: Buffer) => Ancillary | undefined;

/** Systems differ in whether these come as a byte or as an int. */
function byteOrInt(fact: 'tos' | 'ttl' | 'mark' | 'drops' | 'segmentSize'): Decoder {
  return (data) =>
    data.length === 0 ? undefined : { [fact]: data.length < 4 ? data[0] : data.readUInt32LE() };
}

function decodersFor(headers: Headers, interfaces: Interfaces): Record<string, Record<string, Decoder>> {
  /** Only the fields that are read have to be there: a `sockaddr_dl` is as long as its name. */
  const fromStruct =
    (name: string, fields: readonly string[], decode: (struct: Struct, data: Buffer) => Ancillary): Decoder =>
    (data) => {
      if (!headers.hasStruct(name)) return undefined;
      const struct = headers.struct(name);
      return fields.every((field) => struct.has(field, data)) ? decode(struct, data) : undefined;
    };
  const packetInfo = (name: string, address: string, index: string): Decoder =>
    fromStruct(name, [address, index], (struct, data) => ({
      destinationIp: ipToText(struct.slice(data, address)),
      interfaceIndex: struct.read(data, index),
      ...(struct.has('ipi_spec_dst', data) && { localIp: ipToText(struct.slice(data, 'ipi_spec_dst')) }),
    }));
  const time = (name: string, fraction: string, unitNs: number): Decoder =>
    fromStruct(name, ['tv_sec', fraction], (struct, data) => ({
      timestampNs:
        BigInt(struct.read(data, 'tv_sec')) * 1_000_000_000n + BigInt(struct.read(data, fraction) * unitNs),
    }));
  const original: Decoder = (data) => {
    const address = decodeAddress(headers, data, interfaces);
    return typeof address === 'object' ? { originalDestination: address } : undefined;
  };
  const [tos, ttl] = [byteOrInt('tos'), byteOrInt('ttl')];
  return {
    SOL_SOCKET: {
      SCM_TIMESTAMPNS: time('timespec', 'tv_nsec', 1),
      SCM_TIMESTAMP: time('timeval', 'tv_usec', 1000),
      SO_MARK: byteOrInt('mark'),
      SO_RXQ_OVFL: byteOrInt('drops'),
    },
    IPPROTO_IP: {
      IP_PKTINFO: packetInfo('in_pktinfo', 'ipi_addr', 'ipi_ifindex'),
      IP_RECVDSTADDR: (data) => (data.length === IPV4_BYTES ? { destinationIp: ipToText(data) } : undefined),
      IP_RECVIF: fromStruct('sockaddr_dl', ['sdl_index'], (struct, data) => ({
        interfaceIndex: struct.read(data, 'sdl_index'),
      })),
      IP_ORIGDSTADDR: original,
      // Linux labels these two with the option that sets them, and the BSDs with the one that asks for them.
      IP_TOS: tos,
      IP_RECVTOS: tos,
      IP_TTL: ttl,
      IP_RECVTTL: ttl,
    },
    IPPROTO_IPV6: {
      IPV6_PKTINFO: packetInfo('in6_pktinfo', 'ipi6_addr', 'ipi6_ifindex'),
      IPV6_ORIGDSTADDR: original,
      IPV6_TCLASS: tos,
      IPV6_HOPLIMIT: ttl,
    },
    IPPROTO_UDP: { UDP_GRO: byteOrInt('segmentSize') },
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
