/** The text header: section 2.1 of HAProxy's "The PROXY protocol". */
import { type AddressInfo, isIPv4, isIPv6 } from 'node:net';
import { ipToBytes, ipToText } from '../../platforms/codecs/ip.js';
import { type Endpoints, malformedHeader, type Progress, type ProxyHeader } from './header.js';

export const VERSION_1_SIGNATURE = Buffer.from('PROXY ');
const UNKNOWN_LINE = 'PROXY UNKNOWN\r\n';
const LONGEST_LINE = 107;
/** The protocol, and the other four if there are just four. `split` would cost several times as much. */
const FIELDS = /^PROXY ([^ ]*)(?: ([^ ]*) ([^ ]*) ([^ ]*) ([^ ]*)$)?/;

function decodeAddress(ip: string, port: string): AddressInfo {
  if (!/^(0|[1-9]\d{0,4})$/.test(port) || Number(port) > 65_535)
    throw malformedHeader('a port is not a number from 0 to 65535');
  if (isIPv4(ip)) return { address: ip, family: 'IPv4', port: Number(port) };
  if (isIPv6(ip) && !ip.includes('%'))
    return { address: ipToText(ipToBytes(ip)), family: 'IPv6', port: Number(port) };
  throw malformedHeader('an address is not an IP address');
}

function decodeLine(line: string): ProxyHeader {
  const [, protocol, source, destination = '', sourcePort = '', destinationPort = ''] =
    FIELDS.exec(line) ?? [];
  if (protocol === 'UNKNOWN') return { version: 1, source: undefined, destination: undefined, tlvs: [] };
  if (protocol !== 'TCP4' && protocol !== 'TCP6')
    throw malformedHeader('its protocol is not TCP4, TCP6 or UNKNOWN');
  if (source === undefined) throw malformedHeader('it does not have two addresses and two ports');
  const [client, front] = [decodeAddress(source, sourcePort), decodeAddress(destination, destinationPort)];
  // Behind another proxy, nginx writes that proxy's client beside its own address, whose family may differ.
  const family = protocol === 'TCP4' ? 'IPv4' : 'IPv6';
  if (client.family !== family && front.family !== family)
    throw malformedHeader(`neither address fits ${protocol}`);
  return { version: 1, source: client, destination: front, tlvs: [] };
}

export function decodeVersion1(bytes: Buffer): Progress {
  const text = bytes.toString('latin1', 0, LONGEST_LINE);
  const end = text.indexOf('\r\n');
  if (end >= 0) return { header: decodeLine(text.slice(0, end)), length: end + 2 };
  // Anything may follow UNKNOWN.
  if (/\n|\r./s.test(text) && !text.startsWith('PROXY UNKNOWN '))
    throw malformedHeader('its line does not end with CR LF');
  const least = text.length + (text.endsWith('\r') ? 1 : 2);
  if (least > LONGEST_LINE) throw malformedHeader(`its line is longer than ${LONGEST_LINE} bytes`);
  return least;
}

export function encodeVersion1(endpoints: Endpoints | undefined): Buffer {
  const { source, destination } = endpoints ?? {};
  // This version has no way to write a Unix address.
  if (typeof source !== 'object' || typeof destination !== 'object') return Buffer.from(UNKNOWN_LINE);
  const protocol = source.family === 'IPv4' ? 'TCP4' : 'TCP6';
  return Buffer.from(
    `PROXY ${protocol} ${source.address} ${destination.address} ${source.port} ${destination.port}\r\n`,
  );
}
