/** The peer: `node:cluster` with the usual rolling restart, under the signals and log lines of `sockwright run`. */
import cluster, { type Worker } from 'node:cluster';
import { once } from 'node:events';

const [count, exec] = process.argv.slice(2);
cluster.setupPrimary({ exec, args: [] });

async function start(): Promise<Worker> {
  const worker = cluster.fork().on('error', () => undefined);
  await once(worker, 'listening');
  return worker;
}

async function reload(): Promise<void> {
  for (const [slot, old] of workers.entries()) {
    workers[slot] = await start();
    old.disconnect();
  }
  console.error('reloaded');
}

async function grow(): Promise<void> {
  workers.push(await start());
  console.error('scaled');
}

const workers = await Promise.all(Array.from({ length: Number(count) }, start));
process.on('SIGHUP', () => void reload());
process.on('SIGTTIN', () => void grow());
process.on('SIGTTOU', () => {
  workers.pop()?.disconnect();
  console.error('scaled');
});
console.error('ready');
