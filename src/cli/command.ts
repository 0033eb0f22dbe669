/** What a command of `sockwright` is. */

/** The exit codes, which scripts rely on. */
export const EXIT = { fine: 0, failed: 1, usage: 2, notServing: 3 } as const;
export type ExitCode = (typeof EXIT)[keyof typeof EXIT];

/** Wrong usage, or an unknown name: exit code 2. Any other error that a command throws gives 1. */
export class UsageError extends Error {}

/** Runs a check of what the user typed. Its error is then one of usage. */
export function asUsage<T>(check: () => T): T {
  try {
    return check();
  } catch (error) {
    throw new UsageError((error as Error).message);
  }
}

export interface Flag {
  /** What the help calls the flag's value, such as `FILE`. A flag without one is a switch. */
  readonly value?: string;
  /** Its value may look like a flag itself. */
  readonly takesFlag?: true;
  readonly description: string;
}

/** A command line, parsed by the command's flags. */
export interface Invocation {
  /** Whether the flag was given. */
  has(flag: string): boolean;
  /** The last value given for the flag. */
  value(flag: string): string | undefined;
  /** Every value given for the flag. */
  values(flag: string): readonly string[];
  readonly operands: readonly string[];
}

export interface Command {
  /** One line for the list of commands. */
  readonly summary: string;
  /** The operands as the help shows them, such as `FILE`. Absent for a command that takes none. */
  readonly operands?: string;
  /** The first operand and all after it are another program's command line, and are passed on as typed. */
  readonly wrapsProgram?: true;
  /** By name, without the dashes. */
  readonly flags: Readonly<Record<string, Flag>>;
  /** Further lines for the command's help. */
  readonly notes?: readonly string[];
  /** The process ends with this code once nothing keeps it alive. */
  run(invocation: Invocation): ExitCode | Promise<ExitCode>;
}
