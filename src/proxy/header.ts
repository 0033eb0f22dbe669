/** What a PROXY protocol header says, in either version. */
import type { SocketError } from '../../native/errors/socket-error.js';
import { errors } from '../../native/system.js';
import type { SocketAddress } from '../../platforms/base/socket.js';

/** One type-length-value field of a version 2 header. */
export interface ProxyTlv<Value extends Uint8Array | string = Buffer> {
  /** From 0 to 255, such as 0x02 for the host name that the client asked for. */
  readonly type: number;
  readonly value: Value;
}

/** What a proxy has said about the connection that it passes on. */
export interface ProxyHeader {
  readonly version: 1 | 2;
  /** The client. It is `undefined` for `LOCAL` and `UNKNOWN`, as on a health check. */
  readonly source: SocketAddress | undefined;
  /** The address that the client connected to. It is `undefined` whenever `source` is. */
  readonly destination: SocketAddress | undefined;
  /** In the order in which they came. Version 1 has none. */
  readonly tlvs: readonly ProxyTlv[];
}

/** Two addresses of one family. */
export interface Endpoints {
  readonly source: SocketAddress;
  readonly destination: SocketAddress;
}

/** What `parseProxyHeader` found. */
export interface ParsedProxyHeader {
  /** The same that `proxyHeaderOf` gives for a connection. */
  readonly header: ProxyHeader;
  /** The count of bytes that the header takes. The payload begins there. */
  readonly length: number;
}

/** A header, or else the least length that one which begins with the given bytes can have. */
export type Progress = ParsedProxyHeader | number;

/** The reason never quotes the peer's bytes, so it is safe in a log. */
export const malformedHeader = (reason: string): SocketError =>
  errors().refusal('EPROTO', 'recv', `bad PROXY protocol header: ${reason}`);

/** Whether `bytes` and `signature` agree as far as both go. */
export function mayStartWith(bytes: Uint8Array, signature: Uint8Array): boolean {
  const length = Math.min(bytes.length, signature.length);
  for (let at = 0; at < length; at++) if (bytes[at] !== signature[at]) return false;
  return true;
}
