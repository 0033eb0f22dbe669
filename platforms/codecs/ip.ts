/** IP addresses between text and network byte order. The text must be valid already, and have no zone. */

export const IPV4_BYTES = 4;
const MAPPED_PREFIX = Buffer.from('00000000000000000000ffff', 'hex');

function groupsToBytes(groups: string): number[] {
  if (groups === '') return [];
  return groups.split(':').flatMap((group) => {
    if (group.includes('.')) return group.split('.').map(Number);
    const value = parseInt(group, 16);
    return [value >> 8, value & 0xff];
  });
}

/** Four bytes for IPv4, sixteen for IPv6. */
export function ipToBytes(text: string): Buffer {
  if (!text.includes(':')) return Buffer.from(text.split('.').map(Number));
  const [head = [], tail = []] = text.split('::').map(groupsToBytes);
  const bytes = Buffer.alloc(16);
  bytes.set(head);
  bytes.set(tail, 16 - tail.length);
  return bytes;
}

/** Sixteen bytes for either family: an IPv4 address is mapped. */
export function ipToBytes6(text: string): Buffer {
  const bytes = ipToBytes(text);
  return bytes.length === IPV4_BYTES ? Buffer.concat([MAPPED_PREFIX, bytes]) : bytes;
}

const isMapped = (bytes: Buffer): boolean => MAPPED_PREFIX.equals(bytes.subarray(0, 12));

/** The IPv4 address that an IPv4-mapped one stands for. Any other address comes back as it is. */
export function unmapIp(text: string): string {
  if (!text.includes(':') || text.includes('%')) return text;
  const bytes = ipToBytes(text);
  return isMapped(bytes) ? bytes.subarray(12).join('.') : text;
}

/** The canonical text of RFC 5952, in which the first longest run of zero groups becomes `::`. */
export function ipToText(bytes: Buffer): string {
  if (bytes.length === IPV4_BYTES) return bytes.join('.');
  if (isMapped(bytes)) return `::ffff:${bytes.subarray(12).join('.')}`;
  const groups: string[] = [];
  let [run, longestRun, endOfLongest] = [0, 1, 0];
  for (let index = 0; index < 8; index++) {
    const group = bytes.readUInt16BE(index * 2);
    groups.push(group.toString(16));
    run = group === 0 ? run + 1 : 0;
    if (run > longestRun) [longestRun, endOfLongest] = [run, index + 1];
  }
  if (endOfLongest === 0) return groups.join(':');
  return `${groups.slice(0, endOfLongest - longestRun).join(':')}::${groups.slice(endOfLongest).join(':')}`;
}
