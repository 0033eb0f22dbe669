/** The calls that give a socket its addresses, and read them back. */
import {
  FAMILY_CONSTANTS,
  type Interfaces,
  interfacesOf,
  kindOf,
  type SocketAddress,
  type SocketShape,
  TYPE_CONSTANTS,
} from '../../platforms/base/socket.js';
import { decodeAddress, encodeAddress, familyNumberOf } from '../../platforms/codecs/address.js';
import { enumeration } from '../../platforms/codecs/scalars.js';
import { withProtocol } from '../../platforms/codecs/shape.js';
import { createScratch } from '../ffi/koffi.js';
import { checked, type Libc, type PosixSystem } from '../ffi/libc.js';
import type { ConnectProgress, Kernel, ShutdownDirection } from '../kernel.js';

export type AddressCalls = Pick<
  Kernel,
  | 'interfaces'
  | 'shapeOf'
  | 'bind'
  | 'listen'
  | 'connect'
  | 'shutdown'
  | 'localAddress'
  | 'remoteAddress'
  | 'rawAddress'
>;

/** Winsock has these too. */
export type AddressFunctions = Pick<
  Libc,
  'bind' | 'listen' | 'connect' | 'shutdown' | 'getsockname' | 'getpeername' | 'errno'
>;

const SHUTDOWN_CONSTANTS: Readonly<Record<ShutdownDirection, string>> = {
  read: 'SHUT_RD',
  write: 'SHUT_WR',
  both: 'SHUT_RDWR',
};

export function createAddressCalls(
  system: Omit<PosixSystem, 'libc'> & { readonly libc: AddressFunctions },
  { getInt }: Pick<Kernel, 'getInt'>,
  interfaces: Interfaces,
): AddressCalls {
  const { headers, errors, libc } = system;
  const families = enumeration(headers, FAMILY_CONSTANTS);
  const types = enumeration(headers, TYPE_CONSTANTS);
  const directions = enumeration(headers, SHUTDOWN_CONSTANTS);
  const { bytes: storage } = createScratch(headers.struct('sockaddr_storage').size);
  const { ints: length } = createScratch(4);

  /** `undefined` if the call failed, with errno still to be read. */
  function askName(call: 'getsockname' | 'getpeername', fd: number): Buffer | undefined {
    length[0] = storage.length;
    return libc[call](fd, storage, length) < 0 ? undefined : storage.subarray(0, length[0]);
  }

  function nameOf(fd: number, call: 'getsockname' | 'getpeername'): Buffer {
    const name = askName(call, fd);
    if (!name) throw errors.fromErrno(libc.errno(), call);
    return name;
  }

  /** 0 where the system does not tell. */
  function protocolOf(fd: number): number {
    const option = headers.find('SO_PROTOCOL');
    try {
      return option === undefined ? 0 : getInt(fd, headers.number('SOL_SOCKET'), option);
    } catch {
      return 0;
    }
  }

  return {
    interfaces,
    shapeOf(fd): SocketShape {
      const type = types.fromInt(getInt(fd, headers.number('SOL_SOCKET'), headers.number('SO_TYPE')));
      // macOS has no SO_DOMAIN, but even an unbound socket's address has a family.
      const name = askName('getsockname', fd);
      const shape = { family: families.fromInt((name && familyNumberOf(headers, name)) ?? -1), type };
      return kindOf(shape) === 'udp' ? withProtocol(headers, shape, protocolOf(fd)) : shape;
    },
    bind(fd, address): void {
      const bytes = encodeAddress(headers, address, interfacesOf(interfaces, fd));
      checked(system, 'bind', libc.bind(fd, bytes, bytes.length));
    },
    listen: (fd, backlog) => void checked(system, 'listen', libc.listen(fd, backlog)),
    connect(fd, address): ConnectProgress {
      const bytes = encodeAddress(headers, address, interfacesOf(interfaces, fd));
      if (libc.connect(fd, bytes, bytes.length) === 0) return 'connected';
      const errno = libc.errno();
      const code = errors.codeOf(errno);
      // An interrupted connect goes on in the kernel.
      if (code === 'EINPROGRESS' || code === 'EINTR') return 'pending';
      if (code === 'EAGAIN' && typeof address === 'string') return 'busy';
      throw errors.fromErrno(errno, 'connect');
    },
    shutdown(fd, direction): void {
      checked(system, 'shutdown', libc.shutdown(fd, directions.toInt(direction)));
    },
    localAddress: (fd) =>
      decodeAddress(headers, nameOf(fd, 'getsockname'), interfacesOf(interfaces, fd)) ?? '',
    rawAddress: (fd, call) => Buffer.from(nameOf(fd, call)),
    remoteAddress(fd): SocketAddress | undefined {
      const name = askName('getpeername', fd);
      if (name) return decodeAddress(headers, name, interfacesOf(interfaces, fd)) ?? '';
      const errno = libc.errno();
      // macOS says EINVAL once the connection is shut down.
      if (['ENOTCONN', 'EINVAL'].includes(errors.codeOf(errno))) return undefined;
      throw errors.fromErrno(errno, 'getpeername');
    },
  };
}
