/** The load: wrk, clients that never retry, and a client at a fixed rate. */
import { execFile } from 'node:child_process';
import { Agent, get } from 'node:http';
import { connect } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import { promisify } from 'node:util';
import { HOST } from './servers.js';

const GIVE_UP_MS = 10_000;

/** Returns how many connections were served, at one request each. */
export async function wrk(port: number, seconds: number): Promise<number> {
  const args = ['-t1', '-c32', `-d${seconds}s`, '-H', 'Connection: close', `http://${HOST}:${port}/`];
  const { stdout } = await promisify(execFile)('wrk', args);
  const served = /(\d+) requests in/.exec(stdout)?.[1];
  if (served === undefined || /Socket errors|Non-2xx/.test(stdout))
    throw new Error(`wrk saw failures:\n${stdout}`);
  return Number(served);
}

function isAnswered(port: number, agent: Agent | false): Promise<boolean> {
  return new Promise((resolve) => {
    const request = get({ host: HOST, port, agent, timeout: GIVE_UP_MS }, (response) => {
      response
        .on('error', () => undefined)
        .on('close', () => resolve(response.complete && response.statusCode === 200));
      response.resume();
    });
    request.on('error', () => resolve(false)).on('timeout', () => request.destroy());
  });
}

/**
 * Eight fresh and eight keep-alive clients send at least `requests`, and go on until the last step is done. The steps
 * are spread evenly over the requests.
 */
export async function countLosses(
  port: number,
  requests: number,
  steps: readonly (() => Promise<void>)[],
): Promise<{ sent: number; lost: number }> {
  const agent = new Agent({ keepAlive: true });
  const result = { sent: 0, lost: 0 };
  let isStepping = true;
  const clients = Array.from({ length: 16 }, async (_, index) => {
    while (result.sent < (isStepping ? 10 * requests : requests)) {
      result.sent++;
      if (!(await isAnswered(port, index % 2 === 0 && agent))) result.lost++;
    }
  });
  try {
    for (const [index, step] of steps.entries()) {
      while (result.sent < (index * requests) / steps.length) await sleep(5);
      await step();
    }
  } finally {
    isStepping = false;
    await Promise.all(clients);
    agent.destroy();
  }
  return result;
}

/** A failure counts as the longest wait. */
function timeOne(port: number, dueAt: number): Promise<number> {
  return new Promise((resolve) => {
    const socket = connect({ host: HOST, port, timeout: GIVE_UP_MS });
    socket.write('GET / HTTP/1.1\r\nHost: bench\r\nConnection: close\r\n\r\n');
    socket.once('data', () => resolve(performance.now() - dueAt));
    socket
      .on('timeout', () => socket.destroy())
      .on('error', () => undefined)
      .on('close', () => resolve(GIVE_UP_MS));
  });
}

/** Latencies in ms, sorted, each from when its connection was due. A client that waits its turn would hide a stall. */
export async function latenciesAtRate(port: number, perSecond: number, seconds: number): Promise<number[]> {
  const began = performance.now();
  const timings: Promise<number>[] = [];
  for (let index = 0; index < perSecond * seconds; index++) {
    const dueAt = began + (index * 1000) / perSecond;
    while (performance.now() < dueAt) await sleep(1);
    timings.push(timeOne(port, dueAt));
  }
  return (await Promise.all(timings)).sort((a, b) => a - b);
}
