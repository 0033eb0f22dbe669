/** Serves `/metrics`. No scraper can make the supervisor wait, or keep much of its time, memory or descriptors. */
import { once } from 'node:events';
import type http from 'node:http';
import type { AddressInfo, Socket } from 'node:net';
import { afterRunning } from '../../../native/readiness/running-clock.js';
import { requireLazily } from '../../../native/require-lazily.js';
import { joinHostAndPort } from '../../../platforms/base/socket.js';
import { errorFields, type Log } from './log.js';

/** A connection has this long to send its one request and to read the answer. */
const CONNECTION_MS = 10_000;
const MOST_CONNECTIONS = 32;
const MOST_HEADER_BYTES = 8192;
/** A text is given out again until this many times its cost has passed, so a flood gets a tenth of the supervisor's time. */
const REST_FACTOR = 10;

export interface MetricsAddress {
  readonly host: string | undefined;
  readonly port: number;
}

function resting(render: () => string): () => Buffer {
  let [text, staleAt] = [Buffer.alloc(0), 0];
  return () => {
    const startedAt = performance.now();
    if (startedAt < staleAt) return text;
    text = Buffer.from(render());
    staleAt = startedAt + REST_FACTOR * (performance.now() - startedAt);
    return text;
  };
}

/** Resolves to the way to close it. */
export async function serveMetrics(
  address: MetricsAddress,
  render: () => string,
  log: Log,
): Promise<() => void> {
  const textNow = resting(render);
  const { createServer } = requireLazily('node:http') as typeof http;
  const server = createServer({ maxHeaderSize: MOST_HEADER_BYTES }, ({ method, url = '' }, response) => {
    response.setHeader('connection', 'close');
    if (url.split('?', 1)[0] !== '/metrics') return void response.writeHead(404).end('Ask for /metrics.\n');
    if (method !== 'GET' && method !== 'HEAD')
      return void response.writeHead(405, { allow: 'GET, HEAD' }).end();
    response.setHeader('content-type', 'text/plain; version=0.0.4; charset=utf-8').end(textNow());
  });
  server.maxRequestsPerSocket = 1;
  const connections = new Set<Socket>();
  server.on('connection', (socket: Socket) => {
    const limit = afterRunning(CONNECTION_MS, () => socket.destroy()).unref();
    connections.add(socket.once('close', () => (limit.stop(), connections.delete(socket))));
    if (connections.size <= MOST_CONNECTIONS) return;
    // The oldest makes room, so that a crowd of silent clients cannot keep a real one out.
    const [oldest] = connections;
    connections.delete((oldest as Socket).destroy());
  });
  try {
    await once(server.listen(address), 'listening');
  } catch (cause) {
    const { code, message } = cause as NodeJS.ErrnoException;
    throw Object.assign(new Error(`The address of --metrics cannot be used: ${message}`, { cause }), {
      code,
    });
  }
  server.on('error', (error) => log.error(`the metrics' port: ${error.message}`, errorFields(error)));
  const bound = server.address() as AddressInfo;
  const name = joinHostAndPort(bound.address, bound.port);
  log.info(`metrics are at http://${name}/metrics`, { event: 'metrics', address: name });
  return () => {
    server.close();
    for (const socket of connections) socket.destroy();
  };
}
