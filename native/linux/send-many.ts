/** Many datagrams to a system call: `sendmmsg`, with segmentation offload for runs of equal ones. */
import { encodeAddress } from '../../platforms/codecs/address.js';
import { controlSpace, encodeControl } from '../../platforms/codecs/control.js';
import { controlOf } from '../common/route.js';
import { createScratch, declare, type Scratch } from '../ffi/koffi.js';
import type { PosixSystem } from '../ffi/libc.js';
import type { Kernel, KnownSocket, Outbox, Route } from '../kernel.js';
import { MessageSlots } from '../posix/message-slots.js';

interface SendCalls {
  send(fd: number, headers: number, count: number, flags: number): number;
}

const MOST_MESSAGES = 64;
const MOST_DATAGRAMS = 512;
const ARENA_BYTES = 256 * 1024;
/** What every kernel with `UDP_SEGMENT` takes in one message. */
const MOST_SEGMENTS = 64;
const MOST_BUNDLE_BYTES = 65_000;
const NOTHING = Buffer.alloc(0);

/** How many datagrams from `first` on can go as one bundle: they go the same way, and only the last may be shorter. */
function bundleLength({ payloads, routes }: Outbox, first: number): number {
  const size = (payloads[first] as Uint8Array).length;
  const limit = Math.min(
    payloads.length,
    first + MOST_SEGMENTS,
    first + Math.floor(MOST_BUNDLE_BYTES / size),
  );
  let end = first + 1;
  while (end < limit && routes[end] === routes[first]) {
    const { length } = payloads[end] as Uint8Array;
    if (length === 0 || length > size) break;
    end++;
    if (length < size) break;
  }
  return end - first;
}

export function createSendMany(system: PosixSystem, kernel: Kernel): NonNullable<Kernel['sendMany']> {
  const { headers, errors, libc } = system;
  const calls = declare<SendCalls>(libc.library, { send: 'int sendmmsg(int, uintptr_t, unsigned int, int)' });
  const flags = headers.number('MSG_DONTWAIT') | headers.number('MSG_NOSIGNAL');
  const encodedRoutes = new WeakMap<Route, { readonly name: Buffer; readonly control: Buffer }>();
  /** By socket, the smallest datagram that the kernel has refused to bundle, as it does one above the path's MTU. */
  const refusedSizes = new WeakMap<KnownSocket, number>();
  /** The count of datagrams in each prepared message. */
  const counts = new Int32Array(MOST_MESSAGES);
  const segmentControl = encodeControl(headers, 'IPPROTO_UDP', 'UDP_SEGMENT', new Uint8Array(2));
  const segmentSizeOffset = headers.number('CMSG_DATA_OFFSET');
  // Copying a datagram here costs less than asking koffi where it is.
  let arena: Scratch;
  let slots: MessageSlots;

  /** Datagrams below this size may be bundled. */
  function bundlingLimit(socket: KnownSocket): number {
    // A Unix socket, or a kernel without the option, would ignore the request and send a bundle as one datagram.
    if (socket.kind !== 'udp') return 0;
    try {
      if (socket.getInt(headers.number('IPPROTO_UDP'), headers.number('UDP_SEGMENT')) !== 0) return 0;
    } catch {
      return 0;
    }
    return refusedSizes.get(socket) ?? Infinity;
  }

  function encoded(socket: KnownSocket, route: Route): { readonly name: Buffer; readonly control: Buffer } {
    let found = encodedRoutes.get(route);
    if (!found) {
      const name = route.to === undefined ? NOTHING : encodeAddress(headers, route.to, socket.interfaces);
      found = { name, control: controlOf(headers, route) ?? NOTHING };
      encodedRoutes.set(route, found);
    }
    return found;
  }

  function address(socket: KnownSocket, slot: number, route: Route | undefined, segmentSize: number): void {
    const { name, control } = route ? encoded(socket, route) : { name: NOTHING, control: NOTHING };
    const controlStart = slot * slots.controlSize;
    if (name.length > 0) slots.names.bytes.set(name, slot * slots.nameSize);
    if (control.length > 0) slots.controls.bytes.set(control, controlStart);
    if (segmentSize > 0) {
      slots.controls.bytes.set(segmentControl, controlStart + control.length);
      slots.controls.bytes.writeUInt16LE(segmentSize, controlStart + control.length + segmentSizeOffset);
    }
    slots.setLengths(slot, name.length, control.length + (segmentSize > 0 ? segmentControl.length : 0));
  }

  /** Fills the slots with what comes next, and returns how many it used. */
  function prepare(socket: KnownSocket, outbox: Outbox, sizeLimit: number): number {
    const { payloads, routes, sent } = outbox;
    let [slot, next, used] = [0, sent, 0];
    for (; slot < MOST_MESSAGES && next < payloads.length && next - sent < MOST_DATAGRAMS; slot++) {
      const size = (payloads[next] as Uint8Array).length;
      const count = size > 0 && size < sizeLimit ? bundleLength(outbox, next) : 1;
      if (used + count * size > ARENA_BYTES) break;
      try {
        address(socket, slot, routes[next], count > 1 ? size : 0);
      } catch (error) {
        // An unknown zone is this datagram's refusal, so those before it go first.
        if (slot > 0) break;
        throw error;
      }
      const start = used;
      for (const end = next + count; next < end; next++) {
        const payload = payloads[next] as Uint8Array;
        if (payload.length > 0) arena.bytes.set(payload, used);
        used += payload.length;
      }
      slots.setData(slot, arena.address + start, used - start);
      counts[slot] = count;
    }
    return slot;
  }

  function sendOne(socket: KnownSocket, outbox: Outbox): boolean {
    const { payloads, routes, sent } = outbox;
    if (kernel.send(socket.fd, payloads[sent] as Uint8Array, routes[sent]) === undefined) return false;
    outbox.sent++;
    return true;
  }

  function onRefusal(socket: KnownSocket, outbox: Outbox, slot: number): boolean {
    const errno = libc.errno();
    const code = errors.codeOf(errno);
    if (code === 'EAGAIN' || code === 'EINTR') return false;
    if (counts[slot] === 1 || !['EMSGSIZE', 'EINVAL', 'EIO'].includes(code))
      throw errors.fromErrno(errno, 'sendmmsg');
    // Only if the first datagram goes by itself was the bundling at fault.
    const { length } = outbox.payloads[outbox.sent] as Uint8Array;
    if (!sendOne(socket, outbox)) return false;
    refusedSizes.set(socket, length);
    return true;
  }

  return (socket, outbox) => {
    arena ??= createScratch(ARENA_BYTES);
    slots ??= new MessageSlots(
      headers,
      MOST_MESSAGES,
      headers.struct('mmsghdr').size,
      // A source address with an interface, two marks and a segment size.
      controlSpace(headers, headers.struct('in6_pktinfo').size) +
        2 * controlSpace(headers, 4) +
        segmentControl.length,
    );
    const prepared = prepare(
      socket,
      outbox,
      outbox.mayBundle && outbox.payloads.length > 1 ? bundlingLimit(socket) : 0,
    );
    if (prepared === 0) return sendOne(socket, outbox);
    // sendmmsg drops the error of any message but its first, so after a short count the rest go one at a time.
    for (let slot = 0; slot < prepared;) {
      const taken = calls.send(socket.fd, slots.addressOf(slot), slot === 0 ? prepared : 1, flags);
      if (taken < 0) return onRefusal(socket, outbox, slot);
      for (const end = slot + taken; slot < end; slot++) outbox.sent += counts[slot] as number;
    }
    return true;
  };
}
