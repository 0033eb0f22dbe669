/** The calls that send and receive. */
import { type AnyAddress, type Interfaces, interfacesOf } from '../../platforms/base/socket.js';
import { decodeAddressFor, encodeAddress } from '../../platforms/codecs/address.js';
import { type ControlMessage, splitControl } from '../../platforms/codecs/control.js';
import { CONTROL_BYTES, controlBytesFor, countsDrops, factsOf } from '../common/datagram-facts.js';
import { controlOf } from '../common/route.js';
import { createHasEnded } from '../common/stream-end.js';
import { addressOf, createScratch, type Scratch } from '../ffi/koffi.js';
import { cappedLength, datagramTooLong, type PosixSystem, uninterrupted, wouldBlock } from '../ffi/libc.js';
import {
  type Kernel,
  type KnownSocket,
  MOST_CONTROL_BYTES,
  type Received,
  type ReceivedMessage,
} from '../kernel.js';
import { openMessageReader } from './inbox.js';
import { createRightsCalls } from './rights.js';

export const DATA_CALLS = [
  'send',
  'sendVectors',
  'receive',
  'receiveMessage',
  'receiveDatagram',
  'hasEnded',
  'openMessageReader',
  'sendDescriptors',
  'receiveDescriptors',
] as const;

type DataCalls = Required<Pick<Kernel, (typeof DATA_CALLS)[number]>>;

export function createDataCalls(system: PosixSystem, interfaces: Interfaces): DataCalls {
  const { headers, libc } = system;
  const [msghdr, iovec] = [headers.struct('msghdr'), headers.struct('iovec')];
  const [header, vector] = [createScratch(msghdr.size), createScratch(iovec.size)];
  const { bytes: sender } = createScratch(headers.struct('sockaddr_storage').size);
  const { bytes: factsRoom } = createScratch(CONTROL_BYTES);
  // Node's own sockets may be blocking, as one on standard input can be.
  const receiveFlags = headers.number('MSG_DONTWAIT');
  const peekFlags = receiveFlags | headers.number('MSG_PEEK');
  const sendFlags = receiveFlags | headers.number('MSG_NOSIGNAL');
  const closeOnExec = headers.find('MSG_CMSG_CLOEXEC') ?? 0;
  let controlRoom: Scratch | undefined;

  /** Holds what the header points to, so that it is not collected before the call. */
  const pointedTo: (Uint8Array | undefined)[] = [];

  function fillHeader(data: Uint8Array, name: Buffer | undefined, control: Buffer | undefined): Buffer {
    pointedTo.splice(0, 2, name, control);
    iovec.write(vector.bytes, 'iov_base', addressOf(data));
    iovec.write(vector.bytes, 'iov_len', cappedLength(data));
    header.bytes.fill(0);
    msghdr.write(header.bytes, 'msg_iov', vector.address);
    msghdr.write(header.bytes, 'msg_iovlen', 1);
    msghdr.write(header.bytes, 'msg_name', name ? addressOf(name) : 0);
    msghdr.write(header.bytes, 'msg_namelen', name?.length ?? 0);
    msghdr.write(header.bytes, 'msg_control', control ? addressOf(control) : 0);
    msghdr.write(header.bytes, 'msg_controllen', control?.length ?? 0);
    return header.bytes;
  }

  /** Adds the sender of what `recvmsg` has just received, if it has one. */
  function withSender<T extends object>(socket: KnownSocket, received: T): T & { from?: AnyAddress } {
    const name = sender.subarray(0, msghdr.read(header.bytes, 'msg_namelen'));
    const from = decodeAddressFor(socket.shape, headers, name, socket.interfaces);
    return from ? Object.assign(received, { from }) : received;
  }

  /** For macOS, which has no flag for this. */
  function setCloseOnExec({ level, type, data }: ControlMessage): void {
    if (level !== headers.number('SOL_SOCKET') || type !== headers.number('SCM_RIGHTS')) return;
    for (let at = 0; at + 4 <= data.length; at += 4)
      libc.fcntl(data.readInt32LE(at), headers.number('F_SETFD'), 'int', headers.number('FD_CLOEXEC'));
  }

  return {
    ...createRightsCalls(system),
    openMessageReader: (socket) => openMessageReader(system, socket),
    hasEnded: createHasEnded(system),
    send(fd, bytes, route): number | undefined {
      if (!route) {
        const sent = libc.send(fd, bytes, cappedLength(bytes), sendFlags);
        return sent < 0 ? wouldBlock(system, 'send') : sent;
      }
      const name =
        route.to === undefined ? undefined : encodeAddress(headers, route.to, interfacesOf(interfaces, fd));
      const message = fillHeader(bytes, name, controlOf(headers, route));
      const sent = libc.sendmsg(fd, message, sendFlags | (route.flags ?? 0));
      return sent < 0 ? wouldBlock(system, 'sendmsg') : sent;
    },
    sendVectors(fd, chunks): number | undefined {
      const vectors = Buffer.allocUnsafe(chunks.length * iovec.size);
      for (const [index, chunk] of chunks.entries()) {
        iovec.write(vectors, 'iov_base', addressOf(chunk), index * iovec.size);
        iovec.write(vectors, 'iov_len', chunk.length, index * iovec.size);
      }
      pointedTo.splice(0, 2, vectors);
      const message = msghdr.encode({ msg_iov: addressOf(vectors), msg_iovlen: chunks.length });
      const sent = libc.sendmsg(fd, message, sendFlags);
      return sent < 0 ? wouldBlock(system, 'sendmsg') : sent;
    },
    receive(fd, buffer, peeks): number | undefined {
      const length = peeks
        ? uninterrupted(system, () => libc.recv(fd, buffer, cappedLength(buffer), peekFlags))
        : libc.recv(fd, buffer, cappedLength(buffer), receiveFlags);
      return length < 0 ? wouldBlock(system, 'recv') : length;
    },
    receiveDatagram(socket, buffer, peeks): Received<AnyAddress> | undefined {
      const room = controlBytesFor(socket) > 0 ? factsRoom : undefined;
      const length = libc.recvmsg(
        socket.fd,
        fillHeader(buffer, sender, room),
        peeks ? peekFlags : receiveFlags,
      );
      if (length < 0) return wouldBlock(system, 'recvmsg');
      if (!peeks && msghdr.read(header.bytes, 'msg_flags') & headers.number('MSG_TRUNC'))
        throw datagramTooLong(system, buffer);
      const received = withSender(socket, countsDrops(headers, socket) ? { length, drops: 0 } : { length });
      const filled = msghdr.read(header.bytes, 'msg_controllen');
      return room && filled > 0
        ? Object.assign(received, factsOf(headers, socket, room.subarray(0, filled)))
        : received;
    },
    receiveMessage(socket, buffer, flags, controlLength): ReceivedMessage<AnyAddress> | undefined {
      const room = (controlRoom ??= createScratch(MOST_CONTROL_BYTES)).bytes;
      const message = fillHeader(
        buffer,
        sender,
        controlLength > 0 ? room.subarray(0, controlLength) : undefined,
      );
      const length = uninterrupted(system, () =>
        libc.recvmsg(socket.fd, message, flags | receiveFlags | closeOnExec),
      );
      if (length < 0) return wouldBlock(system, 'recvmsg');
      const filled = room.subarray(0, Math.min(msghdr.read(message, 'msg_controllen'), controlLength));
      const control = splitControl(headers, Buffer.from(filled), true);
      if (!closeOnExec) control.forEach(setCloseOnExec);
      // Linux and FreeBSD echo some of the flags that were added here.
      return withSender(socket, {
        length,
        flags: msghdr.read(message, 'msg_flags') & ~(receiveFlags | closeOnExec),
        control,
      });
    },
  };
}
