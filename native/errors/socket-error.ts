/** The usual codes, which an editor offers. A kernel may give any other. */
type KnownCode =
  | 'EACCES'
  | 'EADDRINUSE'
  | 'EADDRNOTAVAIL'
  | 'EAFNOSUPPORT'
  | 'EAGAIN'
  | 'EALREADY'
  | 'EBADF'
  | 'EBUSY'
  | 'ECONNABORTED'
  | 'ECONNREFUSED'
  | 'ECONNRESET'
  | 'EDESTADDRREQ'
  | 'EHOSTUNREACH'
  | 'EINVAL'
  | 'EISCONN'
  | 'EMFILE'
  | 'EMSGSIZE'
  | 'ENETDOWN'
  | 'ENETUNREACH'
  | 'ENFILE'
  | 'ENOBUFS'
  | 'ENODEV'
  | 'ENOENT'
  | 'ENOMEM'
  | 'ENOPROTOOPT'
  | 'ENOTCONN'
  | 'ENOTSOCK'
  | 'ENOTSUP'
  | 'EPERM'
  | 'EPIPE'
  | 'EPROTO'
  | 'EPROTONOSUPPORT'
  | 'EPROTOTYPE'
  | 'ETIMEDOUT';

/** The system refused a socket call, or has no such call. */
export class SocketError extends Error {
  /** The portable name, such as `'EADDRINUSE'`, on Windows too. */
  declare readonly code: KnownCode | (string & Record<never, never>);
  /** The negative number that Node gives this error. */
  declare readonly errno: number;
  /** The system's own number. */
  declare readonly nativeErrno: number;
  /** The call that failed. */
  declare readonly syscall: string;
  /** The option that was being read or set. */
  declare readonly option?: string;
  /** The IP address or Unix path concerned. */
  declare readonly address?: string;
  declare readonly port?: number;
  /** Each address that a failed connect tried, in order. A name that did not resolve stands for itself. */
  declare readonly attempts?: readonly {
    readonly address: string;
    readonly port: number;
    readonly code: string;
  }[];
  /** How much had gone out before the failure: datagrams for `sendBatch`, and bytes for `sendAll` and `sendFile`. */
  declare readonly sent?: number;
  /** How many bytes a `receive` with `atLeast` had already put into its buffer. */
  declare readonly received?: number;

  static {
    Object.defineProperty(this.prototype, 'name', {
      value: 'SocketError',
      writable: true,
      configurable: true,
    });
  }
}
