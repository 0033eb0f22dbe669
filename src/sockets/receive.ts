import type { Received } from '../../native/kernel.js';
import type { SocketRef } from '../../native/socket-ref.js';
import { errors, kernel, platform, unsupported } from '../../native/system.js';
import { checkBoolean, checkInteger, invalidValue } from '../../platforms/base/arguments.js';
import type { AnyAddress } from '../../platforms/base/socket.js';
import type { TcpInfo, TcpState } from '../../platforms/bindings/tcp-info.js';
import { optionNamed } from '../options/option.js';
import { cancellable, type Cancellation, type WaitOptions } from './cancellation.js';
import { type HeldBytes, holdBytes } from './held-bytes.js';
import type { OwnedFd } from './owned-fd.js';

/** How much a `receive` waits for, and whether it takes it. */
export interface ReceiveOptions extends WaitOptions {
  /** Leaves the bytes in the socket, for the next reader. */
  readonly peek?: boolean | undefined;
  /** Waits until a stream has given this many bytes. There are fewer only at its end. */
  readonly atLeast?: number | undefined;
}

type Result = Received<AnyAddress>;

const KEYS = ['peek', 'atLeast'];

/** For a read from a stream. */
export function checkRoom(room: Uint8Array): Uint8Array {
  if (room.length === 0)
    throw invalidValue('buffer is empty, so a read would look like the end of the stream');
  return room;
}

function receiveOnce(socket: SocketRef, room: Uint8Array, peeks: boolean): Result | undefined {
  if (socket.type !== 'stream') return kernel().receiveDatagram(socket, room, peeks);
  const length = kernel().receive(socket.fd, checkRoom(room), peeks);
  return length === undefined ? undefined : { length };
}

/** The bytes of a Unix socket count against its sender's buffer, whose size cannot be known here. */
function checkSocketCanHold(socket: SocketRef, count: number): void {
  if (socket.kind !== 'tcp') return;
  const size = optionNamed('receiveBufferSize').get(socket) as number;
  if (count <= size) return;
  const reason = `a peek cannot see ${count} bytes, since the socket holds at most ${size}; raise receiveBufferSize`;
  throw errors().refusal('ENOBUFS', 'recv', reason);
}

const STILL_RECEIVING: readonly TcpState[] = ['established', 'fin-wait-1', 'fin-wait-2'];

/** Whether a peek that has seen too little will never see more. */
function hasEnded(socket: SocketRef): boolean {
  if (!platform().hasShortPeek) return kernel().hasEnded(socket.fd);
  if (socket.kind !== 'tcp') throw unsupported('recv', "a peek past a Unix socket's first write");
  return !STILL_RECEIVING.includes((optionNamed('tcpInfo').get(socket) as TcpInfo).state);
}

function peekAtLeast(
  owned: OwnedFd,
  room: HeldBytes,
  least: number,
  cancellation: Cancellation,
): Promise<Result> {
  let hasSeenSome = false;
  const attempt = (socket: SocketRef): Result | undefined => {
    const seen = receiveOnce(socket, room(), true);
    if (!seen || seen.length === 0 || seen.length >= least) return seen;
    // The last bytes may have come with the end, since the peek above.
    if (hasEnded(socket)) return receiveOnce(socket, room(), true);
    if (!hasSeenSome) checkSocketCanHold(socket, least);
    hasSeenSome = true;
    return undefined;
  };
  // The bytes that have been seen keep the socket readable.
  return owned.take('recv', attempt, cancellation, {
    trigger: () => (hasSeenSome ? 'arrival' : 'readiness'),
  });
}

async function takeAtLeast(
  owned: OwnedFd,
  room: HeldBytes,
  least: number,
  cancellation: Cancellation,
): Promise<Result> {
  let received = 0;
  const attempt = ({ fd }: SocketRef): Result | undefined => {
    const count = kernel().receive(fd, room().subarray(received));
    received += count ?? 0;
    return count === 0 || received >= least ? { length: received } : undefined;
  };
  try {
    return await owned.take('recv', attempt, cancellation);
  } catch (error) {
    throw Object.assign(error as Error, { received });
  }
}

export function receiveFrom(
  owned: OwnedFd,
  buffer: Uint8Array,
  options: ReceiveOptions | undefined,
): Promise<Result> {
  const work = (cancellation: Cancellation): Promise<Result> => {
    const room = holdBytes(buffer, 'buffer');
    const peeks = options?.peek !== undefined && checkBoolean(options.peek, 'peek');
    if (options?.atLeast === undefined)
      return owned.take('recv', (source) => receiveOnce(source, room(), peeks), cancellation);
    if (owned.borrow('recv').type !== 'stream')
      throw invalidValue("'atLeast' is for streams; a datagram comes whole");
    const least = checkInteger(options.atLeast, 'atLeast', 0, checkRoom(room()).length);
    return (peeks ? peekAtLeast : takeAtLeast)(owned, room, Math.max(least, 1), cancellation);
  };
  return cancellable(options, 'recv', work, KEYS);
}
