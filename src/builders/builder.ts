/** What the three builders share: immutability, and a method for each option. */
import { Server } from 'node:net';
import { checkFunction, checkNoMore } from '../../platforms/base/arguments.js';
import { boolean } from '../../platforms/bindings/values.js';
import { type Catalogue, catalogue, OPTION_NAMES } from '../../platforms/catalogue/index.js';
import { type OptionalPolicy, usableSettings } from '../capabilities/optional.js';
import { optionNamed } from '../options/option.js';
import { mergeSettings, parseSettings, type Settings } from '../options/settings.js';
import type { OptionValue, SocketOptions, WritableOptionNameFor } from '../options/types.js';
import { WAIT_KEYS, type WaitOptions } from '../sockets/cancellation.js';
import type { Configure, Plan } from '../sockets/open/plan.js';

export type BuilderKind = 'tcp' | 'udp' | 'unix';

/** A method for each option that can be set on this kind of socket. */
export type OptionMethods<Kind extends BuilderKind, Self> = {
  [Name in keyof Catalogue as Name & WritableOptionNameFor<Kind>]: OptionValue<Name> extends boolean
    ? (value?: boolean) => Self
    : (value: OptionValue<Name>) => Self;
};

export abstract class Builder<Kind extends BuilderKind, Local> {
  readonly #plan: Plan<Local>;

  /** @internal */
  constructor(plan: Plan<Local>) {
    this.#plan = plan;
  }

  /** Sets several options. One that is `undefined` is left out. */
  options(options: SocketOptions<Kind>): this {
    return this.#withSettings(parseSettings(options, 'builder'));
  }

  /** Sets those of the options that this system has, and leaves out the rest. */
  optional(options: SocketOptions<Kind>, policy?: OptionalPolicy): this {
    return this.#withSettings(usableSettings(parseSettings(options, 'builder'), policy));
  }

  /** Runs a function on the descriptor, after the named options and before bind or connect. */
  configure(configure: Configure): this {
    const run = checkFunction(configure, 'configure');
    return this.with({ configurers: [...this.#plan.configurers, { run, source: 'builder' }] });
  }

  /** @internal */
  protected get plan(): Plan<Local> {
    return this.#plan;
  }

  /** @internal */
  protected with(changes: Partial<Plan<Local>>): this {
    return new (this.constructor as new (plan: Plan<Local>) => this)({ ...this.#plan, ...changes });
  }

  #withSettings(settings: Settings): this {
    return this.with({ settings: mergeSettings(this.#plan.settings, settings) });
  }

  /** @internal */
  protected static addOptionMethods(kind: BuilderKind): void {
    for (const name of OPTION_NAMES) {
      const { access, kinds, value: type } = catalogue[name];
      if (access === 'read' || !kinds.includes(kind)) continue;
      const fallback = type === boolean ? true : undefined;
      const method = function (
        this: Builder<BuilderKind, unknown>,
        value: unknown = fallback,
        ...extra: unknown[]
      ): unknown {
        checkNoMore(extra, `${name}() takes one value, and every other option has a method of its own`);
        const option = optionNamed(name);
        return this.#withSettings([{ option, value: option.check(value), source: 'builder' }]);
      };
      Object.defineProperty(this.prototype, name, { value: method, writable: true, configurable: true });
    }
  }
}

/** `listen` takes its server, its options, or both. Anything else comes back as the server, to be refused as one. */
export function listenArguments(
  first: unknown,
  second: WaitOptions | undefined,
): [Server, WaitOptions | undefined] {
  const isOptions =
    second === undefined &&
    typeof first === 'object' &&
    first !== null &&
    Object.getPrototypeOf(first) === Object.prototype &&
    Object.keys(first).length > 0 &&
    Object.keys(first).every((key) => (WAIT_KEYS as readonly string[]).includes(key));
  if (isOptions) return [new Server(), first];
  return [first === undefined ? new Server() : (first as Server), second];
}
