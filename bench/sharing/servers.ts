/** Starts the same program under `sockwright run` and under `node:cluster`, and reads what their processes use. */
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { readdirSync, readFileSync } from 'node:fs';
import { type AddressInfo, createServer } from 'node:net';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { cpuNsOf } from '../support/peer-process.js';
import { BENCH, buildProgram } from '../support/programs.js';

export const HOST = '127.0.0.1';
export const WORKERS = 4;

export type Kind = 'sockwright' | 'cluster';

export interface Running {
  readonly port: number;
  /** Sends a signal, and waits for the log line that says it has been carried out. */
  signal(name: 'SIGHUP' | 'SIGTTIN' | 'SIGTTOU'): Promise<void>;
  /** Of the supervisor and its present workers, with all their threads. */
  cpuSeconds(): number;
}

export const buildApp = (): string => buildProgram(new URL('app.ts', import.meta.url));

export async function freePort(): Promise<number> {
  const server = createServer().listen(0, HOST);
  await once(server, 'listening');
  const { port } = server.address() as AddressInfo;
  await once(server.close(), 'close');
  return port;
}

function familyOf(leader: number): number[] {
  return readdirSync('/proc')
    .filter((name) => {
      try {
        return (
          /^\d+$/.test(name) && readFileSync(`/proc/${name}/status`, 'utf8').includes(`\nPPid:\t${leader}\n`)
        );
      } catch {
        return false;
      }
    })
    .map(Number)
    .concat(leader);
}

export async function withServer<T>(
  kind: Kind,
  env: Readonly<Record<string, string>>,
  use: (server: Running) => Promise<T>,
): Promise<T> {
  const port = await freePort();
  const supervisor =
    kind === 'sockwright'
      ? [join(BENCH, '..', 'dist', 'cli.cjs'), 'run', '--workers']
      : [buildProgram(new URL('cluster.ts', import.meta.url))];
  const child = spawn(process.execPath, [...supervisor, String(WORKERS), buildApp()], {
    env: { ...process.env, ...env, PORT: String(port) },
    stdio: ['ignore', 'inherit', 'pipe'],
  });
  const closed = once(child, 'close');
  const lines = createInterface({ input: child.stderr })[Symbol.asyncIterator]();
  async function logged(word: string): Promise<void> {
    for (;;) {
      const line = await lines.next();
      if (line.done || line.value.includes('failed'))
        throw new Error(`${kind} did not log '${word}': ${line.value}`);
      if (line.value.includes(word)) return;
    }
  }
  try {
    await logged('ready');
    return await use({
      port,
      signal(name) {
        child.kill(name);
        return logged(name === 'SIGHUP' ? 'reloaded' : 'scaled');
      },
      cpuSeconds: () => familyOf(child.pid as number).reduce((sum, pid) => sum + cpuNsOf(pid) / 1e9, 0),
    });
  } finally {
    child.kill('SIGTERM');
    await closed;
  }
}
