/** The one parser of headers, for streams and for datagrams. */
import { checkBytes } from '../../platforms/base/arguments.js';
import { malformedHeader, mayStartWith, type ParsedProxyHeader, type Progress } from './header.js';
import { decodeVersion1, VERSION_1_SIGNATURE } from './version1.js';
import { decodeVersion2, VERSION_2_SIGNATURE } from './version2.js';

export function decodeHeader(bytes: Buffer): Progress {
  if (mayStartWith(bytes, VERSION_2_SIGNATURE)) return decodeVersion2(bytes);
  if (mayStartWith(bytes, VERSION_1_SIGNATURE)) return decodeVersion1(bytes);
  throw malformedHeader('the data does not begin with one');
}

/**
 * Reads the PROXY protocol header, of either version, with which `bytes` begin. It returns `undefined` while the header is
 * incomplete, and throws `EPROTO` if the bytes cannot be one. The result shares no memory with `bytes`.
 */
export function parseProxyHeader(bytes: Uint8Array): ParsedProxyHeader | undefined {
  const { buffer, byteOffset, length } = checkBytes(bytes, 'bytes');
  if (length === 0) return undefined;
  const progress = decodeHeader(Buffer.from(buffer, byteOffset, length));
  return typeof progress === 'number' ? undefined : progress;
}
