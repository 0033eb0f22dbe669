/** The supervisor's log, which goes to standard error as text or as JSON. */
import { paint } from '../output.js';
import { counted, escapeControls, plainText } from '../wording.js';
import { LogOutput } from './log-output.js';

export const LOG_FORMATS = ['text', 'json'] as const;
export type LogFormat = (typeof LOG_FORMATS)[number];

export type Fields = Readonly<Record<string, unknown>>;

export interface Entry extends Fields {
  readonly level: 'info' | 'warn' | 'error';
  readonly msg: string;
}

export type Follower = (entry: Entry) => void;

export const errorFields = (error: unknown): Fields =>
  error instanceof Error
    ? { error: { code: (error as NodeJS.ErrnoException).code, message: error.message } }
    : {};

export class Log {
  readonly #format: LogFormat;
  readonly #followers = new Set<Follower>();
  readonly #output = new LogOutput((dropped) =>
    this.warn(`dropped ${counted(dropped, 'line')} of this log, because its reader had stopped`, {
      event: 'log-dropped',
      dropped,
    }),
  );

  constructor(format: LogFormat) {
    this.#format = format;
    // Node prints warnings through a listener of its own, which could block, and which --no-warnings leaves out.
    if (process.listenerCount('warning') > 0)
      process
        .removeAllListeners('warning')
        .on('warning', ({ message, code }: NodeJS.ErrnoException) =>
          this.warn(format === 'text' && code ? `${message} [${code}]` : message, { event: 'warning', code }),
        );
  }

  info(msg: string, fields?: Fields): void {
    this.write({ level: 'info', msg, ...fields });
  }

  warn(msg: string, fields?: Fields): void {
    this.write({ level: 'warn', msg, ...fields });
  }

  error(msg: string, fields?: Fields): void {
    this.write({ level: 'error', msg, ...fields });
  }

  write(entry: Entry): void {
    const prefix = entry.level === 'error' ? paint('red', 'sockwright:', process.stderr) : 'sockwright:';
    this.#output.write(
      this.#format === 'json'
        ? escapeControls(JSON.stringify({ time: new Date().toISOString(), ...entry }))
        : `${prefix} ${plainText(entry.msg)}`,
    );
    for (const follower of this.#followers) follower(entry);
  }

  /** Gives a slow reader a moment for the last lines. */
  finish(): Promise<void> {
    return this.#output.finish();
  }

  /** Logs the line if the work has not settled in time. */
  ifSlow(work: Promise<unknown>, afterMs: number, msg: string): void {
    const timer = setTimeout(() => this.info(msg), afterMs).unref();
    const cancel = (): void => clearTimeout(timer);
    work.then(cancel, cancel);
  }

  /** Passes each entry to `follower` too, for as long as the work takes. */
  async follow(follower: Follower | undefined, work: () => Promise<void>): Promise<void> {
    if (!follower) return work();
    this.#followers.add(follower);
    await work().finally(() => this.#followers.delete(follower));
  }
}
