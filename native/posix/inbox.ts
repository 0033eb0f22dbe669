/** The memory into which one loop receives its datagrams. It starts small, and grows with the traffic. */
import type { AnyAddress } from '../../platforms/base/socket.js';
import { deferringErrors, LONGEST_DATAGRAM, MOST_PER_BATCH } from '../common/batches.js';
import {
  controlBytesFor,
  countsDrops,
  type Facts,
  factsOf,
  type SenderDecoder,
  senderDecoder,
} from '../common/datagram-facts.js';
import { createScratch, type Scratch } from '../ffi/koffi.js';
import { type PosixSystem, wouldBlock } from '../ffi/libc.js';
import type { BatchReader, KnownSocket, ReceivedDatagram } from '../kernel.js';
import { MessageSlots } from './message-slots.js';

/** Holds any IP datagram or bundle. The odd part keeps the slots from all falling on the same cache lines. */
const SLOT_BYTES = LONGEST_DATAGRAM + 192;
const FIRST_SLOTS = 2;
const MOST_BYTES = MOST_PER_BATCH * SLOT_BYTES;

export class Inbox {
  readonly #system: PosixSystem;
  readonly #socket: KnownSocket;
  readonly #headerSize: number;
  readonly #truncated: number;
  readonly #controlTruncated: number;
  readonly #decodeSender: SenderDecoder;
  readonly #baseFacts: Facts | undefined;
  #slots!: MessageSlots;
  #data!: Scratch;
  #slotBytes = SLOT_BYTES;

  constructor(system: PosixSystem, socket: KnownSocket, headerSize: number) {
    const { headers } = system;
    this.#system = system;
    this.#socket = socket;
    this.#headerSize = headerSize;
    this.#truncated = headers.number('MSG_TRUNC');
    this.#controlTruncated = headers.number('MSG_CTRUNC');
    this.#decodeSender = senderDecoder(headers, socket);
    this.#baseFacts = countsDrops(headers, socket) ? { drops: 0 } : undefined;
    this.#allocate(FIRST_SLOTS);
  }

  /** The program sees the datagrams' memory and may have detached it, so the kernel is then given new memory. */
  get slots(): MessageSlots {
    if (this.#data.bytes.length === 0) this.#allocateData();
    return this.#slots;
  }

  /** Readies a slot for the kernel, which overwrites its lengths. */
  reset(slot: number): void {
    this.#slots.setLengths(slot, this.#slots.nameSize, this.#slots.controlSize);
  }

  isTruncated(slot: number): boolean {
    return (this.#slots.flags(slot) & this.#truncated) !== 0;
  }

  /** Adds a filled slot's datagrams to `batch`, or throws if it was cut short. */
  collect(slot: number, length: number, batch: ReceivedDatagram<AnyAddress>[]): void {
    const slots = this.#slots;
    const [flags, nameLength, controlLength] = [
      slots.flags(slot),
      slots.nameLength(slot),
      slots.controlLength(slot),
    ];
    this.reset(slot);
    if (flags & this.#truncated || (flags & this.#controlTruncated && slots.controlSize > 0))
      throw this.#system.errors.refusal('EMSGSIZE', 'recvmsg', 'a datagram was cut short, and is lost');
    const from = this.#decodeSender(slots.names.bytes, slot * slots.nameSize, nameLength);
    const start = slot * this.#slotBytes;
    const data = this.#data.bytes.subarray(start, start + length);
    if (controlLength === 0)
      return void batch.push(this.#baseFacts ? { data, from, ...this.#baseFacts } : { data, from });

    const control = slots.controls.bytes.subarray(slot * slots.controlSize).subarray(0, controlLength);
    const { segmentSize, ...facts } = {
      ...this.#baseFacts,
      ...factsOf(this.#system.headers, this.#socket, control),
    };
    if (!segmentSize) return void batch.push({ data, from, ...facts });
    for (let at = 0; at < length; at += segmentSize)
      batch.push({ data: data.subarray(at, at + segmentSize), from, ...facts });
  }

  /** For after a batch that filled every slot. That batch keeps the old memory. */
  addSlots(): void {
    if (this.#slots.count * 2 * this.#slotBytes <= MOST_BYTES) this.#allocate(this.#slots.count * 2);
  }

  enlargeSlots(): void {
    this.#slotBytes *= 2;
    this.#allocate(Math.ceil(this.#slots.count / 2));
  }

  #allocate(count: number): void {
    const controlBytes = controlBytesFor(this.#socket);
    this.#slots = new MessageSlots(this.#system.headers, count, this.#headerSize, controlBytes);
    for (let slot = 0; slot < count; slot++) this.reset(slot);
    this.#allocateData();
  }

  #allocateData(): void {
    const { count } = this.#slots;
    this.#data = createScratch(count * this.#slotBytes);
    for (let slot = 0; slot < count; slot++)
      this.#slots.setData(slot, this.#data.address + slot * this.#slotBytes, this.#slotBytes);
  }
}

export function openMessageReader(system: PosixSystem, socket: KnownSocket): BatchReader {
  const { headers, libc } = system;
  const inbox = new Inbox(system, socket, headers.struct('msghdr').size);
  const [DONT_WAIT, PEEK] = [headers.number('MSG_DONTWAIT'), headers.number('MSG_PEEK')];

  function receive(slot: number, flags: number): number | undefined {
    inbox.reset(slot);
    const length = libc.recvmsg(socket.fd, inbox.slots.addressOf(slot), DONT_WAIT | flags);
    return length < 0 ? wouldBlock(system, 'recvmsg') : length;
  }

  /** A Unix datagram may be as long as its sender's buffer, so it is looked at before it is taken. */
  function makeRoom(slot: number): boolean {
    while (receive(slot, PEEK) !== undefined) {
      if (!inbox.isTruncated(slot)) return true;
      if (slot > 0) break;
      inbox.enlargeSlots();
    }
    return false;
  }

  return deferringErrors((batch) => {
    for (let slot = 0; slot < inbox.slots.count; slot++) {
      const length = socket.family !== 'unix' || makeRoom(slot) ? receive(slot, 0) : undefined;
      if (length === undefined) return;
      inbox.collect(slot, length, batch);
    }
    inbox.addSlots();
  });
}
