/** Passing sockets to another process over a Unix socket. */
import { withContext } from '../../native/errors/context.js';
import type { SocketRef } from '../../native/socket-ref.js';
import { errors, kernel, unsupported } from '../../native/system.js';
import { invalidType, invalidValue, outOfRange } from '../../platforms/base/arguments.js';
import type { SocketShape } from '../../platforms/base/socket.js';
import { borrow, type Target } from '../options/target.js';
import { cancellable, type WaitOptions } from '../sockets/cancellation.js';
import { holdBytes } from '../sockets/held-bytes.js';
import { OwnedFd } from '../sockets/owned-fd.js';
import { OwnedSocket } from '../sockets/owned-socket.js';
import { orBackOff, sendOrWait } from '../sockets/send.js';
import type { Waits } from '../sockets/waits.js';

/** What one `receiveDescriptors` got. Both are empty at the channel's end. */
export interface ReceivedSockets {
  readonly sockets: OwnedSocket[];
  readonly data: Buffer;
}

/** Linux's limit for one message, and the lowest of any system. */
const MOST_SOCKETS = 253;

function channelOf(channel: unknown, syscall: string): OwnedFd {
  if (!(channel instanceof OwnedSocket)) {
    // Node would read a net.Socket itself, and drop the descriptors.
    throw invalidType('channel', 'a Unix OwnedSocket', channel);
  }
  const owned = OwnedSocket.unwrap(channel as OwnedSocket);
  if (owned.borrow(syscall).family !== 'unix')
    throw errors().refusal('EPROTOTYPE', syscall, 'descriptors can be passed only over a Unix socket');
  return owned;
}

function checkTargets(sockets: unknown): readonly unknown[] {
  if (!Array.isArray(sockets)) throw invalidType('sockets', 'an array', sockets);
  if (sockets.length > MOST_SOCKETS)
    throw outOfRange('The number of sockets', `at most ${MOST_SOCKETS}`, sockets.length);
  return Array.from(sockets as unknown[]);
}

function socketDescriptorOf(target: unknown): number {
  const socket = borrow(target);
  // Asking for the shape refuses a descriptor that is closed, or is no socket.
  void socket.shape;
  return socket.exposeFd();
}

/**
 * Sends copies of up to 253 sockets with `bytes`, of which there must be at least one, and resolves once all the
 * bytes are sent. The sockets are borrowed: keep them open until then.
 */
export function sendDescriptors(
  channel: OwnedSocket,
  sockets: readonly Target[],
  bytes: Uint8Array,
  options?: WaitOptions,
): Promise<void> {
  return cancellable(options, 'sendmsg', async (cancellation) => {
    const send = kernel().sendDescriptors;
    if (!send) throw unsupported('sendmsg', 'passing descriptors');
    const owned = channelOf(channel, 'sendmsg');
    const targets = checkTargets(sockets);
    const held = holdBytes(bytes, 'bytes');
    if (held().length === 0)
      throw invalidValue('bytes must not be empty: descriptors travel with the first byte');
    // Now, so that a bad one is refused even while the channel is full.
    targets.forEach(socketDescriptorOf);
    let sent = 0;
    // One wait for all the bytes, so that another send cannot come between them.
    const attempt = (socket: SocketRef, waits: Waits): true | undefined => {
      const data = held();
      const count =
        sent === 0 && targets.length > 0
          ? orBackOff(socket, waits, () => send(socket.fd, targets.map(socketDescriptorOf), data))
          : sendOrWait(socket, waits, data.subarray(sent), undefined);
      sent += count ?? 0;
      return sent === data.length || undefined;
    };
    await owned.send('sendmsg', attempt, cancellation);
  });
}

function adoptOne(fd: number): SocketShape {
  const shape = kernel().shapeOf(fd);
  kernel().setDefaultFlags(fd);
  return shape;
}

/** Takes all of them over, or closes all of them. */
function adoptAll(fds: readonly number[]): OwnedSocket[] {
  try {
    const shapes = fds.map<SocketShape | undefined>(kernel().setReceivedFlags ?? adoptOne);
    return fds.map((fd, index) => OwnedSocket.wrap(new OwnedFd(fd, shapes[index])));
  } catch (error) {
    for (const fd of fds) kernel().close(fd);
    const cure = `one of the ${fds.length} descriptors received is not a socket, so all have been closed`;
    throw withContext(error, { cures: { ENOTSOCK: cure } });
  }
}

/**
 * Waits for the next bytes on a Unix socket, and the sockets sent with them. If only some descriptors arrive, or one
 * is not a socket, it closes them all and rejects.
 */
export function receiveDescriptors(channel: OwnedSocket, options?: WaitOptions): Promise<ReceivedSockets> {
  return cancellable(options, 'recvmsg', (cancellation) => {
    const receive = kernel().receiveDescriptors;
    if (!receive) throw unsupported('recvmsg', 'passing descriptors');
    const owned = channelOf(channel, 'recvmsg');
    const attempt = (): ReceivedSockets | undefined => {
      const received = receive(owned.borrow('recvmsg').fd);
      return received && { sockets: adoptAll(received.fds), data: received.data };
    };
    return owned.waits('recvmsg').when('readable', 'recvmsg', attempt, cancellation);
  });
}
