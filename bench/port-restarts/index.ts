/** Processes that share a port with no supervisor, replaced one by one under traffic. */
import { type ChildProcess, spawn } from 'node:child_process';
import { once } from 'node:events';
import { ask, HOST } from '../sharing/clients.js';
import { freePort } from '../sharing/servers.js';
import type { Figure } from '../support/figures.js';
import { buildProgram } from '../support/programs.js';

const [RESTARTS, CLIENTS] = [20, 16];

async function restart(ending: 'drain' | 'close'): Promise<{ sent: number; lost: number }> {
  const [program, port] = [buildProgram(new URL('server.ts', import.meta.url)), await freePort()];
  const servers: ChildProcess[] = [];
  async function start(): Promise<void> {
    const child = spawn(process.execPath, [program, `${port}`, ending], {
      stdio: ['ignore', 'pipe', 'inherit'],
    });
    servers.push(child);
    await once(child.stdout, 'data');
  }
  let [sent, lost, isOver] = [0, 0, false];
  try {
    await Promise.all([start(), start()]);
    const clients = Array.from({ length: CLIENTS }, async () => {
      for (; !isOver; sent++) if (!(await ask({ host: HOST, port, agent: false }))) lost++;
    });
    for (let round = 0; round < RESTARTS; round++) {
      await start();
      const old = servers.shift() as ChildProcess;
      old.kill('SIGTERM');
      await once(old, 'exit');
    }
    isOver = true;
    await Promise.all(clients);
    return { sent, lost };
  } finally {
    isOver = true;
    for (const server of servers) server.kill('SIGKILL');
  }
}

export async function run(): Promise<Figure[]> {
  const [drained, closed] = [await restart('drain'), await restart('close')];
  const title = `${RESTARTS} restarts`;
  return [
    { what: `${title} with drain: requests`, value: drained.sent, unit: '' },
    { what: `${title} with drain: lost`, value: drained.lost, unit: '', atMost: 0 },
    { what: `${title} with server.close(): requests`, value: closed.sent, unit: '' },
    { what: `${title} with server.close(): lost`, value: closed.lost, unit: '' },
  ];
}
