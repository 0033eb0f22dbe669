/** The default options that are in force in this thread, which every TCP socket gets as it listens or connects. */
import { optionsOnPort, type SocketConfig } from '../../config/resolve.js';
import type { Source } from '../../options/precedence.js';
import { mergeSettings, parseSettings, type Settings } from '../../options/settings.js';
import { EMPTY_PLAN, type Plan } from './plan.js';

export type Direction = 'listen' | 'connect';

/** A config that has been checked. It is plain data, since a bundled program reads it with its own copy of this package. */
export interface Defaults {
  readonly config: SocketConfig;
  readonly source: Source;
  /** Whether the process that started this one has the same ones, as a cluster's primary may. */
  readonly isParents?: boolean;
}

const IN_FORCE = Symbol.for('sockwright.defaults.1');
/** The list is replaced and never changed, so that each copy of the package notices. */
const shared = globalThis as { [IN_FORCE]?: readonly Defaults[] };

/** The plans of one direction. Each is made when it is first needed, and all ports that no config names share one. */
class PlansByPort {
  readonly #parts: readonly Defaults[];
  readonly #named: ReadonlySet<number>;
  readonly #plans = new Map<number, Plan | undefined>();

  constructor(parts: readonly Defaults[]) {
    this.#parts = parts;
    this.#named = new Set(parts.flatMap(({ config }) => Object.keys(config.ports ?? {}).map(Number)));
  }

  on(port: number): Plan | undefined {
    const key = this.#named.has(port) ? port : 0;
    if (!this.#plans.has(key)) this.#plans.set(key, this.#make(key));
    return this.#plans.get(key);
  }

  #make(port: number): Plan | undefined {
    const settings = this.#parts
      .map(({ config, source }) => parseSettings(optionsOnPort(config, port), source))
      .reduce<Settings>(mergeSettings, []);
    return settings.length > 0 ? { ...EMPTY_PLAN, settings } : undefined;
  }
}

let known: ({ readonly list: readonly Defaults[] } & Record<Direction, PlansByPort>) | undefined;

function replaceList(list: readonly Defaults[]): void {
  if (list.length > 0) Object.defineProperty(shared, IN_FORCE, { value: list, configurable: true });
  else delete shared[IN_FORCE];
}

/** Puts these above the earlier ones of their source, until the returned function is called. */
export function addDefaults(defaults: Defaults): () => void {
  replaceList([...(shared[IN_FORCE] ?? []), defaults]);
  return () => replaceList((shared[IN_FORCE] ?? []).filter((each) => each !== defaults));
}

/** Whether a listener that the cluster's primary opens for this worker gets all of this worker's default options. */
export const primaryHasDefaults = (): boolean =>
  (shared[IN_FORCE] ?? []).every(({ source, isParents }) => isParents || source !== 'defaults');

/** For a connection of this package's own, which `work` must start at once. */
export function withoutDefaults<T>(work: () => T): T {
  const list = shared[IN_FORCE] ?? [];
  replaceList([]);
  try {
    return work();
  } finally {
    replaceList(list);
  }
}

/** `undefined` if no defaults are in force. */
export function defaultPlans(direction: Direction): PlansByPort | undefined {
  const list = shared[IN_FORCE];
  if (!list) return undefined;
  if (known?.list !== list) {
    const connect = list.map(({ config, source }) => ({ config: config.connect ?? {}, source }));
    known = { list, listen: new PlansByPort(list), connect: new PlansByPort(connect) };
  }
  return known[direction];
}
