/** A process that a benchmark talks to by lines, and whose CPU time it reads from Linux. */
import { type ChildProcessByStdio, spawn } from 'node:child_process';
import { readdirSync, readFileSync } from 'node:fs';
import { createInterface } from 'node:readline';
import type { Readable, Writable } from 'node:stream';

/** User and system time of all of a process's threads so far. */
export function cpuNsOf(pid: number): number {
  const tasks = `/proc/${pid}/task`;
  return readdirSync(tasks).reduce(
    (sum, task) => sum + parseInt(readFileSync(`${tasks}/${task}/schedstat`, 'utf8'), 10),
    0,
  );
}

export class PeerProcess {
  readonly #name: string;
  readonly #child: ChildProcessByStdio<Writable, Readable, null>;
  readonly #lines: AsyncIterator<string>;

  constructor(command: string, args: readonly (string | number)[] = []) {
    this.#name = [command, ...args].join(' ');
    this.#child = spawn(command, args.map(String), { stdio: ['pipe', 'pipe', 'inherit'] });
    this.#lines = createInterface({ input: this.#child.stdout })[Symbol.asyncIterator]();
    process.on('exit', this.stop);
  }

  async nextLine(): Promise<string> {
    const next = await this.#lines.next();
    if (next.done) throw new Error(`${this.#name} ended early`);
    return next.value;
  }

  ask(line: string): Promise<string> {
    this.#child.stdin.write(`${line}\n`);
    return this.nextLine();
  }

  cpuNs(): number {
    return cpuNsOf(this.#child.pid as number);
  }

  readonly stop = (): void => {
    process.off('exit', this.stop);
    this.#child.kill('SIGKILL');
  };
}
