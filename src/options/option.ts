/** A named option on this system: its checks, its calls and its errors. */
import { isFromKernel, withContext } from '../../native/errors/context.js';
import { SocketError } from '../../native/errors/socket-error.js';
import { NODE_SETTERS } from '../../native/node/setters.js';
import { ownedRef } from '../../native/ownership.js';
import { checkNotRefused } from '../../native/refusing.js';
import { KIND_BITS, type SocketRef } from '../../native/socket-ref.js';
import { currentPlatform, errors, kernel, kernelName, platform, systemName } from '../../native/system.js';
import { invalidType, invalidValue, show } from '../../platforms/base/arguments.js';
import { hasCode, type SocketKind, type SocketShape } from '../../platforms/base/socket.js';
import { suggest } from '../../platforms/base/suggest.js';
import type { Binding } from '../../platforms/bindings/binding.js';
import type { Entry } from '../../platforms/catalogue/entry.js';
import { catalogue, OPTION_NAMES, type OptionName } from '../../platforms/catalogue/index.js';
import { isMultipath } from './is-multipath.js';
import { tryOption } from './try-option.js';

type Syscall = 'getsockopt' | 'setsockopt';

const KIND_TITLES: Readonly<Record<SocketKind, string>> = {
  tcp: 'TCP',
  udp: 'UDP',
  unix: 'Unix',
  raw: 'raw',
  other: 'other',
};
const FAMILY_TITLES = { ipv4: 'IPv4', ipv6: 'IPv6' } as const;

export class Option {
  readonly name: OptionName;
  readonly entry: Entry;
  /** Its place in the catalogue. */
  readonly order: number;
  readonly binding: Binding<unknown> | undefined;
  readonly #needsTrial: boolean;
  /** The method of Node's handles that writes it, if there is one. */
  readonly nodeSetter: string | undefined;
  #isSupported: boolean | undefined;

  constructor(name: OptionName) {
    const entry = catalogue[name];
    this.name = name;
    this.entry = entry;
    this.order = OPTION_NAMES.indexOf(name);
    this.binding = currentPlatform()?.binding(name);
    // Without IPv6 it is the opening of the socket that must fail, since callers fall back to IPv4 on that error.
    this.#needsTrial = currentPlatform()?.isImitated === true && entry.family !== 'ipv6';
    this.nodeSetter = NODE_SETTERS.get(name);
  }

  /** Whether this system refuses some of its values. */
  get hasRefusals(): boolean {
    return currentPlatform()?.refusals.some(({ option }) => option === this.name) === true;
  }

  /** Asks the running kernel, once. */
  get isSupported(): boolean {
    if (this.#isSupported !== undefined) return this.#isSupported;
    const { supported, isGuess } = tryOption(this.name, this.binding);
    if (!isGuess) this.#isSupported = supported;
    return supported;
  }

  /** Returns the value to set, or throws the error for a bad one. */
  check(value: unknown): unknown {
    if (!this.entry.value) throw invalidValue(`Option '${this.name}' is read-only`);
    const checked = this.entry.value.check(value, this.name);
    if (this.hasRefusals) checkNotRefused(platform(), this.name, checked);
    return checked;
  }

  /** A checked value, as it may be printed. */
  withoutSecrets(value: unknown): unknown {
    return this.entry.value?.withoutSecrets?.(value) ?? value;
  }

  /** For a socket that Node reads, or is about to. */
  checkSuitsNode(value: unknown): void {
    const reason = this.entry.harmsNode;
    if (reason && value) throw this.#named(errors().refusal('EINVAL', 'setsockopt', reason));
  }

  checkReadable(): void {
    if (this.entry.access === 'write') throw invalidValue(`Option '${this.name}' can be set, but not read`);
  }

  fits(kind: SocketKind, family: SocketShape['family']): boolean {
    if (this.entry.family !== undefined && this.entry.family !== family) return false;
    return this.entry.kinds.includes(kind) || (kind === 'other' && this.#mayFitOther(family));
  }

  /** Only the kernel knows what a socket of another family or type takes, of its socket's and IP's own options. */
  #mayFitOther(family: SocketShape['family']): boolean {
    const prefix = family === 'other' ? /^SO_/ : /^(SO|IP|IPV6)_/;
    const cNames = this.binding?.cNames ?? [];
    return cNames.length > 0 && cNames.every((cName) => prefix.test(cName));
  }

  /** Throws `ENOTSUP` if this system lacks the option, and `ENOPROTOOPT` if it does not fit such a socket. */
  bindingFor(kind: SocketKind, family: SocketShape['family'], syscall: Syscall): Binding<unknown> {
    const { binding } = this;
    if (!binding) throw this.#named(this.#lacking(syscall));
    if (!this.fits(kind, family)) throw this.#named(this.#misfit(kind, syscall));
    if (this.#needsTrial && !this.isSupported) throw this.#named(this.#lackingInKernel(syscall));
    if (binding.family === undefined || binding.family === family) return binding;
    const reason = `${systemName()} has this option for ${FAMILY_TITLES[binding.family]} sockets only`;
    throw this.#named(errors().refusal('ENOTSUP', syscall, reason));
  }

  get(socket: SocketRef): unknown {
    try {
      return this.bindingFor(socket.kind, socket.family, 'getsockopt').get(socket);
    } catch (error) {
      throw this.explain(error, socket);
    }
  }

  /** `value` must have come from `check`. */
  set(socket: SocketRef, value: unknown): void {
    if (this.hasRefusals && !ownedRef(socket.fd)) checkNotRefused(platform(), this.name, value, 'node');
    try {
      this.bindingFor(socket.kind, socket.family, 'setsockopt').set?.(socket, value);
    } catch (error) {
      throw this.explain(error, socket);
    }
  }

  /** Adds the option's name, and the cure, to a `SocketError`. */
  explain(error: unknown, socket?: SocketRef): unknown {
    if (!(error instanceof SocketError) || error.option !== undefined) return error;
    if (socket && isFromKernel(error) && hasCode(error, 'ENOPROTOOPT', 'ENOTSUP') && isMultipath(socket)) {
      const reason = `${kernelName()} does not have this option for Multipath TCP`;
      return this.#named(errors().refusal('ENOTSUP', error.syscall, reason));
    }
    // On a socket of another family, the kernel alone says what fits.
    if (socket?.kindBit === KIND_BITS.other && !this.entry.kinds.includes('other'))
      return withContext(error, { option: this.name, cures: this.entry.cures });
    // The option fits the socket, so a kernel that does not know it is older than its headers.
    if (
      isFromKernel(error) &&
      (error.code === 'ENOPROTOOPT' || (error.code === 'EINVAL' && !this.isSupported))
    )
      return this.#named(this.#lackingInKernel(error.syscall));
    return withContext(error, { option: this.name, cures: { ...this.entry.cures, ...this.binding?.cures } });
  }

  /** For a refusal of ours, which the cures for the kernel's would not help. */
  #named(error: SocketError): unknown {
    return withContext(error, { option: this.name });
  }

  #lacking(syscall: Syscall): SocketError {
    return errors().refusal(
      'ENOTSUP',
      syscall,
      `${systemName()} does not have this option; optional() leaves out what a system lacks`,
    );
  }

  #lackingInKernel(syscall: string): SocketError {
    // The trial also fails if koffi cannot be loaded, and then this throws the error that says what to do.
    kernel();
    return errors().refusal('ENOTSUP', syscall, `${kernelName()} does not have this option`);
  }

  #misfit(kind: SocketKind, syscall: Syscall): SocketError {
    const reason =
      this.entry.family && this.entry.kinds.includes(kind)
        ? `it is for ${FAMILY_TITLES[this.entry.family]} sockets only`
        : `it is for ${this.entry.kinds.map((fit) => KIND_TITLES[fit]).join(' and ')} sockets, not ${KIND_TITLES[kind]} ones`;
    return errors().refusal('ENOPROTOOPT', syscall, reason);
  }
}

const options = new Map<unknown, Option>();

export function isOptionName(name: string): name is OptionName {
  return Object.hasOwn(catalogue, name);
}

/** Where the nearest spelling would be the wrong advice. */
const HINTS = new Map([
  ['keepAliveInitialDelay', "; did you mean 'keepAliveIdleMs'?"],
  ['backlog', '; it is an argument of listen(), or backlog() on a builder'],
  ['options', '; of what optional() returns, pass only .options'],
]);

function createOption(name: unknown): Option {
  if (typeof name !== 'string') throw invalidType('option', 'a name, or the result of defineOption()', name);
  if (!isOptionName(name))
    throw invalidValue(`Unknown option ${show(name)}${HINTS.get(name) ?? suggest(name, OPTION_NAMES)}`);
  const option = new Option(name);
  options.set(name, option);
  return option;
}

/** Throws for an unknown name, suggesting the nearest. */
export function optionNamed(name: unknown): Option {
  return options.get(name) ?? createOption(name);
}
