/** Datagrams with their control messages, by `WSARecvMsg`. */
import type { AnyAddress } from '../../platforms/base/socket.js';
import { decodeAddressFor } from '../../platforms/codecs/address.js';
import { deferringErrors, LONGEST_DATAGRAM, MOST_PER_BATCH } from '../common/batches.js';
import { CONTROL_BYTES, factsOf, senderDecoder } from '../common/datagram-facts.js';
import { addressOf, createScratch, koffi } from '../ffi/koffi.js';
import { settingUp } from '../ffi/set-up.js';
import { cappedLength, wouldBlock } from '../ffi/libc.js';
import { type BatchReader, type KnownSocket, MOST_CONTROL_BYTES, type ReceivedMessage } from '../kernel.js';
import type { WinsockSystem } from './library.js';

/** For the receive of a datagram that has just failed: nothing if it should be tried again later. */
export function failedOnDatagram(system: WinsockSystem, isConnected: () => boolean): undefined {
  const { headers, errors, libc } = system;
  const code = errors.codeOf(libc.errno());
  // An earlier datagram ran out of hops; or the socket is not bound yet, and so has nothing.
  if (code === 'ENETRESET' || code === 'EINVAL') return undefined;
  if (code !== 'ECONNRESET') return wouldBlock(system, 'recvmsg');
  // An earlier datagram found a closed port. Elsewhere only a connected socket hears of it, as a refusal.
  if (!isConnected()) return undefined;
  throw errors.fromErrno(headers.errno.WSAECONNREFUSED as number, 'recvmsg');
}

const RECEIVE_PARAMETERS = ['intptr_t', 'uintptr_t', 'uintptr_t', 'uintptr_t', 'uintptr_t'];

/** No library exports the function: a socket has to be asked for it. */
function findReceiveMessage({ headers, errors, libc }: WinsockSystem, fd: number): bigint {
  const id = Uint32Array.from([0, 1, 2, 3], (word) => headers.number(`WSAID_WSARECVMSG_${word}`));
  const [found, returned] = [new BigUint64Array(1), new Uint32Array(1)];
  const command = headers.number('SIO_GET_EXTENSION_FUNCTION_POINTER');
  if (libc.control(fd, command, id, id.byteLength, found, found.byteLength, returned, null, null) < 0)
    throw errors.fromErrno(libc.errno(), 'ioctl');
  return found[0] as bigint;
}

/** As `receiveMessage`, for any socket but a stream. The bytes of the control messages are valid until the next call. */
export type DatagramReceiver = (
  socket: KnownSocket,
  buffer: Uint8Array,
  flags: number,
  controlLength: number,
) => (Omit<ReceivedMessage<AnyAddress>, 'control'> & { readonly control: Buffer }) | undefined;

export function createDatagramReceiver(system: WinsockSystem): DatagramReceiver {
  const { headers, errors, libc } = system;
  const [WSAMSG, WSABUF] = [headers.struct('WSAMSG'), headers.struct('WSABUF')];
  const prototype = settingUp(() => koffi().proto('int', RECEIVE_PARAMETERS));
  const [control, count] = [createScratch(MOST_CONTROL_BYTES), createScratch(4)];
  const sender = createScratch(headers.struct('sockaddr_storage').size);
  const [message, vector] = [createScratch(WSAMSG.size), createScratch(WSABUF.size)];
  const [TRUNC, CTRUNC] = [headers.number('MSG_TRUNC'), headers.number('MSG_CTRUNC')];

  return (socket, buffer, givenFlags, controlLength) => {
    const receiveMessage = findReceiveMessage(system, socket.fd);
    vector.bytes.set(WSABUF.encode({ len: cappedLength(buffer), buf: addressOf(buffer) }));
    const fields = {
      name: sender.address,
      namelen: sender.bytes.length,
      lpBuffers: vector.address,
      dwBufferCount: 1,
      Control: WSABUF.encode({ len: controlLength, buf: controlLength && control.address }),
      dwFlags: givenFlags,
    };
    message.bytes.set(WSAMSG.encode(fields));
    const hasFailed =
      koffi().call(receiveMessage, prototype, socket.fd, message.address, count.address, 0, 0) < 0;
    if (hasFailed && errors.codeOf(libc.errno()) !== 'EMSGSIZE')
      return failedOnDatagram(system, () => socket.remoteAddress() !== undefined);
    let flags = WSAMSG.read(message.bytes, 'dwFlags') & ~givenFlags;
    // Whatever was cut short, Winsock calls it a failure.
    if (hasFailed && !(flags & CTRUNC)) flags |= TRUNC;
    const filled = Math.min(WSABUF.read(message.bytes, 'len', WSAMSG.offsetOf('Control')), controlLength);
    const name = sender.bytes.subarray(0, WSAMSG.read(message.bytes, 'namelen'));
    const from = decodeAddressFor(socket.shape, headers, name, socket.interfaces);
    return {
      length: flags & TRUNC ? buffer.length : (count.ints[0] as number),
      flags,
      control: control.bytes.subarray(0, filled),
      ...(from && { from }),
    };
  };
}

/** A byte stream detaches the memory of what it is given, and with Node's pool that would break every small Buffer. */
function unpooledCopy(bytes: Buffer): Buffer {
  const copy = createScratch(bytes.length).bytes.subarray(0, bytes.length);
  copy.set(bytes);
  return copy;
}

export function createMessageReaderOpener(system: WinsockSystem): (socket: KnownSocket) => BatchReader {
  const { headers } = system;
  const [WSAMSG, WSABUF] = [headers.struct('WSAMSG'), headers.struct('WSABUF')];
  const prototype = settingUp(() => koffi().proto('int', RECEIVE_PARAMETERS));
  // Shared by all loops, since each datagram is copied out before the next is read.
  const [data, control] = [createScratch(LONGEST_DATAGRAM), createScratch(CONTROL_BYTES)];
  const [sender, count] = [createScratch(headers.struct('sockaddr_storage').size), createScratch(4)];
  const [message, vector] = [createScratch(WSAMSG.size), createScratch(WSABUF.size)];
  const emptyMessage = WSAMSG.encode({
    name: sender.address,
    namelen: sender.bytes.length,
    lpBuffers: vector.address,
    dwBufferCount: 1,
    Control: WSABUF.encode({ len: CONTROL_BYTES, buf: control.address }),
  });

  return (socket) => {
    // Here, so that this function keeps the vector from being collected.
    vector.bytes.set(WSABUF.encode({ len: LONGEST_DATAGRAM, buf: data.address }));
    const receiveMessage = findReceiveMessage(system, socket.fd);
    const decodeSender = senderDecoder(headers, socket);
    return deferringErrors((batch) => {
      while (batch.length < MOST_PER_BATCH) {
        message.bytes.set(emptyMessage);
        if (koffi().call(receiveMessage, prototype, socket.fd, message.address, count.address, 0, 0) < 0)
          return failedOnDatagram(system, () => socket.remoteAddress() !== undefined);
        const controlLength = WSABUF.read(message.bytes, 'len', WSAMSG.offsetOf('Control'));
        batch.push({
          data: unpooledCopy(data.bytes.subarray(0, count.ints[0])),
          from: decodeSender(sender.bytes, 0, WSAMSG.read(message.bytes, 'namelen')),
          ...factsOf(headers, socket, control.bytes.subarray(0, controlLength)),
        });
      }
    });
  };
}
