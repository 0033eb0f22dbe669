/** `sendmsg` and `recvmsg` as they are: flags and control messages by number. */
import { MOST_CONTROL_BYTES, type ReceivedMessage } from '../../native/kernel.js';
import type { SocketRef } from '../../native/socket-ref.js';
import { errors, kernel, platform } from '../../native/system.js';
import {
  checkBytes,
  checkInteger,
  checkKeys,
  INT32_MAX,
  invalidType,
  invalidValue,
  outOfRange,
} from '../../platforms/base/arguments.js';
import { type AnyAddress, hasCode } from '../../platforms/base/socket.js';
import { type ControlMessage, controlSpace, encodeControlMessage } from '../../platforms/codecs/control.js';
import { optionNamed } from '../options/option.js';
import { cancellable, type Cancellation, type WaitOptions } from './cancellation.js';
import { holdBytes } from './held-bytes.js';
import type { OwnedFd } from './owned-fd.js';
import { checkRoom } from './receive.js';
import { parseRoute, ROUTE_KEYS } from './route.js';
import { sendByRoute, type SendOptions } from './send.js';

/** The options of `send`, and what only `sendMessage` takes. */
export interface SendMessageOptions extends SendOptions {
  /** `MSG_` numbers from `constants`, joined with `|`. */
  readonly flags?: number | undefined;
  /** Descriptors among them are borrowed until the call settles. */
  readonly control?: readonly ControlMessage<Uint8Array>[] | undefined;
}

/** The options of `receiveMessage`. */
export interface ReceiveMessageOptions extends WaitOptions {
  /** `MSG_` numbers from `constants`, joined with `|`. */
  readonly flags?: number | undefined;
  /** The room for control messages, in bytes. The default is 1024. */
  readonly controlLength?: number | undefined;
}

const SEND_KEYS = [...ROUTE_KEYS, 'flags', 'control'];
const RECEIVE_KEYS = ['flags', 'controlLength'];
const DEFAULT_CONTROL_BYTES = 1024;

const REFUSED_FLAGS = {
  MSG_WAITALL: 'it has no effect on a non-blocking socket; use receive() with atLeast',
  MSG_ZEROCOPY: 'the kernel would go on reading the bytes after the call, when they may have been freed',
};

const hasFlag = (flags: number, name: string): boolean =>
  (flags & (platform().headers.find(name) ?? 0)) !== 0;

function checkFlags(given: unknown = 0): number {
  const flags = checkInteger(given, 'flags', 0, INT32_MAX);
  for (const [name, reason] of Object.entries(REFUSED_FLAGS))
    if (hasFlag(flags, name)) throw invalidValue(`flags must not have ${name}: ${reason}`);
  return flags;
}

/** The result is a copy, so the caller's bytes may change during the wait. */
function encodeAll(control: unknown = []): Buffer[] {
  if (!Array.isArray(control)) throw invalidType('control', 'an array of { level, type, data }', control);
  const { headers } = platform();
  let size = 0;
  return Array.from(control, (item, index) => {
    const name = `control[${index}]`;
    const given = checkKeys(item, name, ['level', 'type', 'data']);
    const data = checkBytes(given.data, `${name}.data`);
    size += controlSpace(headers, data.length);
    if (size > MOST_CONTROL_BYTES)
      throw outOfRange('The size of control', `at most ${MOST_CONTROL_BYTES} bytes`, size);
    const level = checkInteger(given.level, `${name}.level`, 0, INT32_MAX);
    return encodeControlMessage(headers, {
      level,
      type: checkInteger(given.type, `${name}.type`, 0, INT32_MAX),
      data,
    });
  });
}

export function sendMessageOn(
  owned: OwnedFd,
  bytes: Uint8Array,
  options: SendMessageOptions = {},
): Promise<number> {
  const work = (cancellation: Cancellation): Promise<number> => {
    const [socket, data] = [owned.borrow('sendmsg'), holdBytes(bytes, 'bytes')];
    const route = {
      ...parseRoute(options, socket),
      flags: checkFlags(options.flags),
      control: encodeAll(options.control),
    };
    if (socket.type === 'stream' && data().length === 0 && route.control.length > 0)
      throw invalidValue('bytes must not be empty: on a stream, control messages travel with the first byte');
    return sendByRoute(owned, data, route, cancellation);
  };
  return cancellable(options, 'sendmsg', work, SEND_KEYS);
}

/** For a read of an urgent byte that has failed. The kernel says `EINVAL` while there is none. */
function whenNothingUrgent(socket: SocketRef, error: unknown): undefined {
  if (!hasCode(error, 'EINVAL') || socket.remoteAddress() === undefined) throw error;
  if (optionNamed('outOfBandInline').get(socket))
    throw errors().refusal(
      'EINVAL',
      'recvmsg',
      'with outOfBandInline, an urgent byte comes among the others',
    );
  return undefined;
}

export function receiveMessageFrom(
  owned: OwnedFd,
  buffer: Uint8Array,
  options: ReceiveMessageOptions = {},
): Promise<ReceivedMessage<AnyAddress>> {
  const work = (cancellation: Cancellation): Promise<ReceivedMessage<AnyAddress>> => {
    const [room, flags] = [holdBytes(buffer, 'buffer'), checkFlags(options.flags)];
    const { controlLength = DEFAULT_CONTROL_BYTES } = options;
    checkInteger(controlLength, 'controlLength', 0, MOST_CONTROL_BYTES);
    const isStream = owned.borrow('recvmsg').type === 'stream';
    const [isUrgent, isError] = [isStream && hasFlag(flags, 'MSG_OOB'), hasFlag(flags, 'MSG_ERRQUEUE')];
    const attempt = (socket: SocketRef): ReceivedMessage<AnyAddress> | undefined =>
      kernel().receiveMessage(
        socket,
        isStream && !isError ? checkRoom(room()) : room(),
        flags,
        controlLength,
      );
    const attemptUrgent = (socket: SocketRef): ReceivedMessage<AnyAddress> | undefined => {
      // This is asked first, since the byte may come with the end.
      const ended = kernel().hasEnded(socket.fd) ? { length: 0, flags: 0, control: [] } : undefined;
      try {
        return attempt(socket) ?? ended;
      } catch (error) {
        return ended && hasCode(error, 'EINVAL') ? ended : whenNothingUrgent(socket, error);
      }
    };
    const direction = isUrgent || isError ? 'exceptional' : 'readable';
    return owned.take('recvmsg', isUrgent ? attemptUrgent : attempt, cancellation, { direction });
  };
  return cancellable(options, 'recvmsg', work, RECEIVE_KEYS);
}
