/** The binary header: section 2.2 of HAProxy's "The PROXY protocol". */
import { isUtf8 } from 'node:buffer';
import type { AddressInfo } from 'node:net';
import { invalidValue, outOfRange, show } from '../../platforms/base/arguments.js';
import type { SocketAddress } from '../../platforms/base/socket.js';
import { IPV4_BYTES, ipToBytes, ipToText } from '../../platforms/codecs/ip.js';
import { crc32c } from './crc32c.js';
import { type Endpoints, malformedHeader, type Progress, type ProxyTlv } from './header.js';

export const VERSION_2_SIGNATURE = Buffer.from('\r\n\r\n\0\r\nQUIT\n');
const [COMMAND_AT, FAMILY_AT, LENGTH_AT, ADDRESSES_AT] = [12, 13, 14, 16];
const [LOCAL, PROXY] = [0x20, 0x21];
const [UNSPEC, INET, INET6, UNIX] = [0, 1, 2, 3];
const [STREAM, DGRAM] = [1, 2];
const PATH_BYTES = 108;
/** The size of the two addresses with their ports, by family. */
const ADDRESS_BYTES = [0, 12, 36, 2 * PATH_BYTES];
const LONGEST_BODY = 0xffff;
const TLV_HEAD_BYTES = 3;
const [CHECKSUM_TYPE, CHECKSUM_BYTES] = [0x03, 4];

function decodePath(bytes: Buffer): string {
  // An abstract name begins with a NUL, and a path ends at its first one.
  const isAbstract = bytes[0] === 0;
  const end = isAbstract ? bytes.findLastIndex((byte) => byte !== 0) + 1 : bytes.indexOf(0);
  const name = end < 0 ? bytes : bytes.subarray(0, end);
  // The replacement character takes three bytes, with which the path might not fit into the next hop's header.
  return isUtf8(name) ? name.toString() : name.toString().replaceAll('\uFFFD', '?');
}

function decodeIp(header: Buffer, family: number, index: number): AddressInfo {
  const size = family === INET ? IPV4_BYTES : 16;
  const at = ADDRESSES_AT + index * size;
  const port = header.readUInt16BE(ADDRESSES_AT + 2 * size + 2 * index);
  return family === INET
    ? { address: `${header[at]}.${header[at + 1]}.${header[at + 2]}.${header[at + 3]}`, family: 'IPv4', port }
    : { address: ipToText(header.subarray(at, at + size)), family: 'IPv6', port };
}

/** The source has index 0, and the destination 1. */
function decodeAddress(header: Buffer, family: number, index: number): SocketAddress {
  if (family !== UNIX) return decodeIp(header, family, index);
  const at = ADDRESSES_AT + index * PATH_BYTES;
  return decodePath(header.subarray(at, at + PATH_BYTES));
}

/** The values are views of `header`. The result is `undefined` if the fields do not fill it exactly. */
function splitTlvs(header: Buffer, start: number): ProxyTlv[] | undefined {
  const tlvs: ProxyTlv[] = [];
  let at = start;
  while (at + TLV_HEAD_BYTES <= header.length) {
    const end = at + TLV_HEAD_BYTES + header.readUInt16BE(at + 1);
    tlvs.push({ type: header.readUInt8(at), value: header.subarray(at + TLV_HEAD_BYTES, end) });
    at = end;
  }
  return at === header.length ? tlvs : undefined;
}

const checksumFieldOf = (tlvs: readonly ProxyTlv[] = []): Buffer | undefined =>
  tlvs.find(({ type }) => type === CHECKSUM_TYPE)?.value;

/** `field` is a view of `header`. The sum is taken with zeros in its place. */
function writeChecksum(header: Buffer, field: Buffer): void {
  field.fill(0).writeUInt32BE(crc32c(header));
}

function decodeTlvs(bytes: Buffer, start: number): ProxyTlv[] | undefined {
  // A copy, so that the values do not keep the payload that came with them in memory.
  const header = Buffer.from(bytes);
  const tlvs = splitTlvs(header, start);
  const field = checksumFieldOf(tlvs);
  if (field?.length === CHECKSUM_BYTES) writeChecksum(header, field);
  if (field && (field.length !== CHECKSUM_BYTES || !header.equals(bytes)))
    throw malformedHeader('its CRC32C checksum is wrong');
  return tlvs;
}

export function decodeVersion2(bytes: Buffer): Progress {
  const command = bytes[COMMAND_AT] ?? LOCAL;
  const family = (bytes[FAMILY_AT] ?? 0) >> 4;
  const transport = (bytes[FAMILY_AT] ?? 0) & 0xf;
  if (command !== LOCAL && command !== PROXY) throw malformedHeader('its version or command is unknown');
  if (command === PROXY && (family > UNIX || transport > DGRAM))
    throw malformedHeader('its address family or transport is unknown');
  if (bytes.length < ADDRESSES_AT) return ADDRESSES_AT;

  const length = ADDRESSES_AT + bytes.readUInt16BE(LENGTH_AT);
  const tlvsAt = ADDRESSES_AT + (ADDRESS_BYTES[family] ?? 0);
  const hasAddresses = command === PROXY && family !== UNSPEC && transport !== UNSPEC;
  if (hasAddresses && length < tlvsAt) throw malformedHeader('it is too short for its addresses');
  if (bytes.length < length) return length;

  // Senders differ in whether a family that does not count is followed by addresses, so TLVs cannot be told from them.
  const mayHaveTlvs = tlvsAt < length && (hasAddresses || family === UNSPEC);
  const tlvs = mayHaveTlvs ? decodeTlvs(bytes.subarray(0, length), tlvsAt) : [];
  // Without addresses, a receiver must put up with whatever the rest holds.
  if (hasAddresses && !tlvs) throw malformedHeader('a TLV runs past its end');
  const source = hasAddresses ? decodeAddress(bytes, family, 0) : undefined;
  const destination = hasAddresses ? decodeAddress(bytes, family, 1) : undefined;
  return { header: { version: 2, source, destination, tlvs: tlvs ?? [] }, length };
}

function encodePath(path: string): Buffer {
  if (Buffer.byteLength(path) > PATH_BYTES)
    throw invalidValue(`The path ${show(path)} is longer than the ${PATH_BYTES} bytes that a header holds`);
  return Buffer.concat([Buffer.from(path)], PATH_BYTES);
}

const uint16 = (value: number): Buffer => Buffer.from([value >> 8, value & 0xff]);

function encodeEndpoints({ source, destination }: Endpoints): [family: number, block: Buffer[]] {
  if (typeof source === 'string') return [UNIX, [encodePath(source), encodePath(destination as string)]];
  const { address, port } = destination as AddressInfo;
  return [
    source.family === 'IPv4' ? INET : INET6,
    [ipToBytes(source.address), ipToBytes(address), uint16(source.port), uint16(port)],
  ];
}

function encodeTlv({ type, value }: ProxyTlv<Uint8Array>): Uint8Array[] {
  const bytes = type === CHECKSUM_TYPE ? Buffer.alloc(CHECKSUM_BYTES) : value;
  return [Buffer.from([type]), uint16(bytes.length), bytes];
}

export function encodeVersion2(
  endpoints: Endpoints | undefined,
  tlvs: readonly ProxyTlv<Uint8Array>[],
  type: 'stream' | 'datagram',
): Buffer {
  const [family, block] = endpoints ? encodeEndpoints(endpoints) : [UNSPEC, []];
  const body = [...block, ...tlvs.flatMap(encodeTlv)];
  const length = body.reduce((sum, part) => sum + part.length, 0);
  if (length > LONGEST_BODY)
    throw outOfRange('The size of the addresses and TLVs', `at most ${LONGEST_BODY} bytes`, length);
  const transport = type === 'stream' ? STREAM : DGRAM;
  const kind = Buffer.from(endpoints ? [PROXY, (family << 4) | transport] : [LOCAL, UNSPEC]);
  const header = Buffer.concat([VERSION_2_SIGNATURE, kind, uint16(length), ...body]);
  const field = checksumFieldOf(splitTlvs(header, ADDRESSES_AT + (ADDRESS_BYTES[family] as number)));
  if (field) writeChecksum(header, field);
  return header;
}
