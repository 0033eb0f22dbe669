/** What has happened since the supervisor started. These counts outlive workers, slots and addresses, so none ever falls. */
import type { ExitReason } from './events.js';

/** A count for each key. */
export class Tally<Key> extends Map<Key, number> {
  /** These keys start at 0, so that a monitor sees their first rise. */
  constructor(known: readonly Key[] = []) {
    super(known.map((key) => [key, 0]));
  }

  add(key: Key, count = 1): void {
    this.set(key, (this.get(key) ?? 0) + count);
  }
}

const EXIT_REASONS: readonly ExitReason[] = [
  'crash',
  'signal',
  'hang',
  'memory',
  'start',
  'rollback',
  'reload',
  'scale',
  'stop',
];

export class Counters {
  /** By the first digit of the status. */
  readonly responses = new Tally([1, 2, 3, 4, 5]);
  readonly reloads = new Tally(['success', 'failure'] as const);
  readonly exits = new Tally(EXIT_REASONS);
  forced = 0;
  /** By slot. */
  readonly restarts = new Tally<number>();
  readonly stalls = new Tally<number>();
  readonly cpuMs = new Tally<number>();
  /** By the name of the address. */
  readonly droppedConnections = new Tally<string>();
  readonly droppedDatagrams = new Tally<string>();
}
