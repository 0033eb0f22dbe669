/** A runtime that is ready to be started. */
export interface Runtime {
  /** The command that runs a script. */
  readonly command: readonly [string, ...string[]];
  /** For the table, such as `'Node.js 22.1.0, Wine 8.0'`. */
  readonly title: string;
  readonly env?: NodeJS.ProcessEnv;
  /** Further arguments for vitest. */
  readonly vitestArgs?: readonly string[];
  /** Ends what the run may have left behind. */
  cleanUp?(): void;
}

/** Test files that a target does not load, as vitest's filters, and why. Their tests are counted as skipped. */
export interface LeftOut {
  readonly files: readonly string[];
  readonly reason: string;
}

export interface Target {
  readonly name: string;
  readonly runs: 'suite' | 'smoke';
  readonly leavesOut?: readonly LeftOut[];
  install(): Runtime;
}
