/** Asks this worker's own server for `readyPath`, over a port that no client knows. */
import type http from 'node:http';
import type http2 from 'node:http2';
import { type AddressInfo, connect, type Server, type Socket } from 'node:net';
import type tls from 'node:tls';
import { requireLazily } from '../../../native/require-lazily.js';
import type { SocketAddress } from '../../../platforms/base/socket.js';
import { withoutDefaults } from '../../sockets/open/defaults.js';
import type { Send, ToWorker } from '../protocol.js';
import type { WorkerListener } from './listener.js';
import { openPrivatePort, PRIVATE_HOST, type PrivatePort } from './private-port.js';

/** By this a program can leave the probes out of its log. */
const HEADERS = { 'user-agent': 'sockwright' };

type Headers = Readonly<Record<string, string>> & { readonly host: string };

const speaksHttp2 = (server?: Server): boolean => server !== undefined && 'updateSettings' in server;
const speaksHttp = (server?: Server): boolean =>
  speaksHttp2(server) || (server !== undefined && 'closeAllConnections' in server);
const hasTls = (server?: Server): boolean => server !== undefined && 'setSecureContext' in server;

const portOf = ({ facts }: WorkerListener): number | undefined => facts.address?.port;
const serverOf = ({ receiver }: WorkerListener): Server | undefined =>
  receiver?.type === 'server' ? receiver.server : undefined;

function askHttp1(socket: Socket, path: string, headers: Headers): Promise<number | undefined> {
  const { get } = requireLazily('node:http') as typeof http;
  return new Promise((resolve, reject) => {
    get({ createConnection: () => socket, path, headers }, (response) =>
      resolve(response.on('error', () => undefined).resume().statusCode),
    ).on('error', reject);
  });
}

function askHttp2(socket: Socket, path: string, { host, ...headers }: Headers): Promise<number | undefined> {
  const origin = `${'encrypted' in socket ? 'https' : 'http'}://localhost`;
  const session = (requireLazily('node:http2') as typeof http2).connect(origin, {
    createConnection: () => socket,
  });
  return new Promise<number | undefined>((resolve, reject) => {
    session
      .on('error', reject)
      .request({ ':path': path, ':authority': host, ...headers })
      .on('response', (answer) => resolve(answer[':status']))
      .on('error', reject)
      .on('close', () => reject(new Error('the stream was closed without an answer')))
      .resume();
  }).finally(() => session.close());
}

/** The request never leaves this process, so there is no one else's certificate to check. */
const secure = (socket: Socket, protocol: string): Socket =>
  (requireLazily('node:tls') as typeof tls).connect({
    socket,
    rejectUnauthorized: false,
    servername: 'localhost',
    ALPNProtocols: [protocol],
  });

/** Gives the listener to ask, or why there is none. A server of another kind may pass its connections on to one for HTTP. */
function choose(streams: readonly WorkerListener[], readyPort: number | undefined): WorkerListener | string {
  if (readyPort !== undefined)
    return streams.find((each) => portOf(each) === readyPort) ?? `it has no server on port ${readyPort}`;
  const [only, second] = streams;
  if (!only) return 'it has no server to ask';
  return (
    streams.find((each) => speaksHttp(serverOf(each))) ??
    (second ? 'none of its servers is one for HTTP; name one as the ready port' : only)
  );
}

/** Answers the supervisor's probes, of which at most one is under way. */
export class Probes {
  readonly #send: Send;
  readonly #headers: Readonly<Record<string, string>>;
  #last: AbortController | undefined;
  #socket: Socket | undefined;

  constructor(send: Send, headers: Readonly<Record<string, string>> = {}) {
    this.#headers = { ...HEADERS, ...headers };
    this.#send = send;
  }

  async answer(
    { path, port }: Extract<ToWorker, { type: 'probe' }>,
    listeners: Iterable<WorkerListener>,
  ): Promise<void> {
    this.cancel();
    const { signal } = (this.#last = new AbortController());
    const streams = [...listeners].filter(({ facts, receiver }) => facts.kind !== 'udp' && receiver);
    const failure = path === undefined ? undefined : await this.#probe(streams, path, port, signal);
    if (!signal.aborted) this.#send({ type: 'probed', failure });
  }

  /** A drain would wait for a request that the program never answers. */
  cancel(): void {
    this.#last?.abort();
  }

  /** Whether the connection from this peer is the probe that is under way. */
  isFrom(peer: SocketAddress): boolean {
    const own: Partial<AddressInfo> | undefined = this.#socket?.address();
    return typeof peer !== 'string' && peer.address === own?.address && peer.port === own.port;
  }

  /** Whether this is the server's end of the probe that is under way. It costs a system call only while there is one. */
  isOn(socket: Socket): boolean {
    if (!this.#socket || this.#socket.destroyed) return false;
    return this.isFrom({ address: socket.remoteAddress ?? '', port: socket.remotePort ?? 0, family: '' });
  }

  /** Resolves to why the answer was no 2xx, or to `undefined`. */
  async #probe(
    streams: readonly WorkerListener[],
    path: string,
    readyPort: number | undefined,
    signal: AbortSignal,
  ): Promise<string | undefined> {
    const listener = choose(streams, readyPort);
    if (typeof listener === 'string') return listener;
    const where = streams.length > 1 ? ` on ${listener.facts.name}` : '';
    try {
      const status = (await this.#ask(listener, path, signal)) ?? 0;
      return status >= 200 && status < 300 ? undefined : `it answered ${status}${where}`;
    } catch (error) {
      return `the request${where} failed: ${(error as Error).message}`;
    }
  }

  async #ask(listener: WorkerListener, path: string, signal: AbortSignal): Promise<number | undefined> {
    const server = serverOf(listener);
    const entrance: PrivatePort = openPrivatePort(listener, (peer) => this.isFrom(peer));
    try {
      // An option for the program's own connections, such as `bindToDevice`, could keep this one from loopback.
      const plain = (this.#socket = withoutDefaults(() => connect(entrance.port, PRIVATE_HOST)));
      const [ask, protocol] = speaksHttp2(server) ? [askHttp2, 'h2'] : [askHttp1, 'http/1.1'];
      const socket = hasTls(server) ? secure(plain, protocol) : plain;
      signal.addEventListener('abort', () => socket.destroy());
      const port = portOf(listener);
      return await ask(socket, path, {
        host: port === undefined ? 'localhost' : `localhost:${port}`,
        ...this.#headers,
      });
    } finally {
      entrance.close();
    }
  }
}
