/** The supervisor's end of the control socket. No client can make it wait, or keep much of its memory or descriptors. */
import { createServer, type Server, type Socket } from 'node:net';
import { afterRunning, type RunningClock } from '../../../native/readiness/running-clock.js';
import { checkChoice } from '../../../platforms/base/arguments.js';
import { checkEnvironment, checkWorkerCount } from '../../supervisor/primary/settings.js';
import { messageOf } from '../output.js';
import type { Follower, Log } from '../service/log.js';
import type { Service } from '../service/service.js';
import {
  decode,
  encode,
  MAX_ENV_REQUEST_BYTES,
  MAX_REQUEST_BYTES,
  type Request,
  type Result,
} from './messages.js';
import { listenAsOwner } from './socket-path.js';

const ENV_REQUEST = '{"command":"reload","env":';
const REQUEST_TIMEOUT_MS = 1000;
/** How long a client has to read its result. */
const RESULT_TIMEOUT_MS = 5000;
const WORKING_EVERY_MS = 1000;
/** It holds for clients that have not asked yet or have had their result, and again for those that wait for their turn. */
const MOST_CLIENTS = 64;

function parseRequest(line: string): Request {
  const given = decode(line);
  if (!given) throw new Error('it must be one line with a JSON object');
  const command = checkChoice<Request['command']>(given.command, 'command', [
    'status',
    'reload',
    'scale',
    'stop',
  ]);
  if (command === 'reload') return { command, env: checkEnvironment(given.env ?? {}) };
  return command === 'scale' ? { command, workers: checkWorkerCount(given.workers) } : { command };
}

function readRequest(client: Socket): Promise<Request> {
  let received = Buffer.alloc(0);
  let limit: RunningClock;
  let onData: (chunk: Buffer) => void;
  return new Promise<string>((resolve, reject) => {
    const late = new Error(`it did not arrive within ${REQUEST_TIMEOUT_MS} ms`);
    limit = afterRunning(REQUEST_TIMEOUT_MS, () => reject(late)).unref();
    onData = (chunk): void => {
      received = Buffer.concat([received, chunk]);
      const hasEnv = received.toString('latin1', 0, ENV_REQUEST.length) === ENV_REQUEST;
      const most = hasEnv ? MAX_ENV_REQUEST_BYTES : MAX_REQUEST_BYTES;
      const end = received.subarray(0, most).indexOf('\n');
      if (end >= 0) resolve(received.toString('utf8', 0, end));
      else if (received.length >= most) reject(new Error(`it is longer than ${most} bytes`));
    };
    client.on('data', onData).once('end', () => resolve(received.toString()));
  })
    .finally(() => {
      limit.stop();
      client.off('data', onData).pause();
    })
    .then(parseRequest);
}

const isWritten = (client: Socket, text: string): Promise<boolean> =>
  new Promise((resolve) => client.write(text, (error) => resolve(!error)));

export class ControlServer {
  readonly #path: string;
  readonly #service: Service;
  readonly #log: Log;
  readonly #server: Server;
  /** The clients for which no operation runs, oldest first. */
  readonly #idle = new Set<Socket>();
  #waiting = 0;
  #removeFile: (() => void) | undefined;

  constructor(path: string, service: Service, log: Log) {
    this.#path = path;
    this.#service = service;
    this.#log = log;
    this.#server = createServer({ allowHalfOpen: true }, (client) => void this.#attend(client));
  }

  async open(): Promise<void> {
    this.#removeFile = await listenAsOwner(this.#server, this.#path);
    this.#server.unref().on('error', (error) => this.#log.error(`the control socket: ${error.message}`));
  }

  close(): void {
    this.#removeFile?.();
    if (this.#server.listening) this.#server.close();
    for (const client of this.#idle) client.destroy();
  }

  async #attend(client: Socket): Promise<void> {
    client.unref().on('error', () => undefined);
    client.once('close', () => this.#idle.delete(client));
    this.#keepIdle(client);
    let request: Request;
    try {
      request = await readRequest(client);
      if (this.#waiting >= MOST_CLIENTS && request.command !== 'status' && request.command !== 'stop')
        throw new Error(`${MOST_CLIENTS} others are waiting`);
    } catch (error) {
      return this.#finish(client, { failure: `the supervisor refused the request: ${messageOf(error)}` });
    }
    if (request.command === 'status')
      return this.#finish(client, { status: this.#service.supervisor.status() });
    this.#idle.delete(client);
    // A client that gave up while this process was held up has reported a failure, so its request must not take effect.
    if (!(await isWritten(client, encode({ type: 'working' })))) return void client.destroy();
    const failure = await this.#perform(request, client);
    if (request.command !== 'stop') return this.#finish(client, { failure });
    // The connection ends with this process, so the client learns when another supervisor can take its place.
    client.write(encode({ type: 'result' }));
  }

  async #perform(request: Request, client: Socket): Promise<string | undefined> {
    // On a busy machine, stalls would drown out the operation's own steps.
    const follower: Follower = (entry) =>
      void (
        entry.event === 'stall' ||
        entry.event === 'stall-over' ||
        client.write(encode({ type: 'progress', entry }))
      );
    const timer = setInterval(() => client.write(encode({ type: 'working' })), WORKING_EVERY_MS).unref();
    this.#waiting++;
    try {
      if (request.command === 'scale')
        return await this.#service.scale('scaling', () => request.workers, follower);
      if (request.command === 'reload') return await this.#service.reload(request.env, follower);
      await this.#service.stop('a command', follower);
      return undefined;
    } finally {
      this.#waiting--;
      clearInterval(timer);
    }
  }

  #finish(client: Socket, result: Omit<Result, 'type'>): void {
    if (client.destroyed) return;
    const limit = afterRunning(RESULT_TIMEOUT_MS, () => client.destroy()).unref();
    client.once('close', () => limit.stop());
    client.end(encode({ type: 'result', ...result }), () => client.destroy());
    this.#keepIdle(client);
  }

  /** The oldest makes room, so that a crowd of silent clients cannot keep a real one out. */
  #keepIdle(client: Socket): void {
    this.#idle.add(client);
    if (this.#idle.size <= MOST_CLIENTS) return;
    const [oldest] = this.#idle;
    this.#idle.delete(oldest as Socket);
    oldest?.destroy();
  }
}
