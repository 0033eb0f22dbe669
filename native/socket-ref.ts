import {
  type InterfaceAddress,
  type Interfaces,
  interfacesOf,
  kindOf,
  type SocketAccess,
  type SocketAddress,
  type SocketKind,
  type SocketShape,
} from '../platforms/base/socket.js';
import { interfaceAddresses } from './common/interface-addresses.js';
import type { SocketError } from './errors/socket-error.js';
import type { Kernel } from './kernel.js';
import { errors, kernel, platform } from './system.js';

export const KIND_BITS: Readonly<Record<SocketKind, number>> = { tcp: 1, udp: 2, unix: 4, raw: 8, other: 16 };

/** A descriptor with what is known about it. It owns nothing, and is good only while its descriptor stays open. */
export class SocketRef implements SocketAccess {
  readonly fd: number;
  /** One of `KIND_BITS`, or 0 until the shape is known. */
  kindBit = 0;
  /** The record of its options that must keep holding. A WeakMap of these would slow each collection. */
  standing: unknown;
  /** Whether the descriptor came from other code or has been shown to it, so that a copy may be anywhere. */
  isPassedOn = true;
  /** Whether its flags can change behind this ref's back. */
  #isShared = true;
  #mayLinger = true;
  readonly #kernel: Kernel = kernel();
  #shape: SocketShape | undefined;

  /** Without a `shape`, the kernel is asked when it is first needed. */
  constructor(fd: number, shape?: SocketShape) {
    this.fd = fd;
    this.#shape = shape;
  }

  get shape(): SocketShape {
    this.#shape ??= this.#kernel.shapeOf(this.fd);
    this.kindBit ||= KIND_BITS[kindOf(this.#shape)];
    return this.#shape;
  }

  get family(): SocketShape['family'] {
    return this.shape.family;
  }

  get type(): SocketShape['type'] {
    return this.shape.type;
  }

  get kind(): SocketKind {
    return kindOf(this.shape);
  }

  get interfaces(): Interfaces {
    return interfacesOf(this.#kernel.interfaces, this.fd);
  }

  get canNameSource(): boolean {
    return !platform().ignoresSendControl;
  }

  /** It is false only if the socket is known to have no linger time. */
  get mayLinger(): boolean {
    return this.#mayLinger;
  }

  /** No other code has this descriptor yet. A connection starts with its listener's linger time. */
  noteMadeHere(listener?: SocketRef): void {
    this.isPassedOn = this.#isShared = false;
    this.#mayLinger = listener?.mayLinger ?? false;
  }

  noteDuplicate(copy: SocketRef): void {
    this.#isShared = this.#mayLinger = true;
    copy.isPassedOn = this.isPassedOn;
  }

  /** The descriptor, for someone who may do anything with it. */
  exposeFd(): number {
    this.isPassedOn = this.#isShared = this.#mayLinger = true;
    return this.fd;
  }

  /**
   * Comes before a call that has no flag against blocking. Whoever got the descriptor may have made the socket
   * blocking, as libuv does for a child's standard input.
   */
  keepNonBlocking(): void {
    if (this.#isShared) this.#kernel.setDefaultFlags(this.fd);
  }

  /** Comes before each send. Where a send has a flag of its own, a child that has the socket may go on blocking. */
  readyToSend(): this {
    if (this.#isShared && platform().headers.find('MSG_DONTWAIT') === undefined) this.keepNonBlocking();
    return this;
  }

  interfaceAddresses(): InterfaceAddress[] {
    return this.interfaces.within?.(interfaceAddresses) ?? interfaceAddresses();
  }

  getInt(level: number, option: number): number {
    return this.#kernel.getInt(this.fd, level, option);
  }

  setInt(level: number, option: number, value: number): void {
    this.#kernel.setInt(this.fd, level, option, value);
  }

  getBytes(level: number, option: number, maxLength: number): Buffer {
    return this.#kernel.getBytes(this.fd, level, option, maxLength);
  }

  setBytes(level: number, option: number, bytes: Uint8Array): void {
    // A linger time is a struct, so no other setter can give the socket one.
    this.#mayLinger = true;
    this.#kernel.setBytes(this.fd, level, option, bytes);
  }

  queryInt(request: number): number {
    return this.#kernel.queryInt(this.fd, request);
  }

  localAddress(): SocketAddress {
    return this.#kernel.localAddress(this.fd);
  }

  remoteAddress(): SocketAddress | undefined {
    return this.#kernel.remoteAddress(this.fd);
  }

  /** The system's number for the error that the next call would report, or 0. Reading it clears it. */
  takePendingErrno(): number {
    const { headers } = platform();
    return this.getInt(headers.number('SOL_SOCKET'), headers.number('SO_ERROR'));
  }

  errorFromErrno(nativeErrno: number): SocketError {
    return errors().fromErrno(nativeErrno, 'getsockopt');
  }

  refusal(code: string, syscall: string, reason: string): SocketError {
    return errors().refusal(code, syscall, reason);
  }
}
