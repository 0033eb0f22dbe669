/** Takes a call of a server's `listen` over, and ends it with a socket from elsewhere or with an error. */
import { channel } from 'node:diagnostics_channel';
import type dns from 'node:dns';
import type { Server } from 'node:net';
import { onRealNextTick } from '../../readiness/timers.js';
import type { Handle } from '../../readiness/uv-handles.js';
import { requireLazily } from '../../require-lazily.js';
import type { HandleOwner } from '../handles.js';
import {
  type IpListen,
  type ListenOptions,
  optionsOf,
  type PathListen,
  whereOf,
} from './listen-arguments.js';
import { asError, tcpMethods } from './methods.js';
import { type Method, wrapMethod } from '../patches.js';

interface ServerInternals extends HandleOwner {
  /** Counts calls of `listen` and `close`. Early releases of Node 20 lack it. */
  _listeningId?: number;
  _pipeName?: string;
}

const TRACE = 'tracing:net.server.listen';

/**
 * Has `server` listen on a handle whose socket listens already. Given a handle, and not `{ fd }`, a cluster worker
 * listens without its primary. `listen` is the method to call, and `path` is a Unix socket's.
 */
export function listenOnHandle(
  server: Server,
  listen: Method,
  {
    handle,
    path,
    backlog,
  }: { readonly handle: Handle; readonly path?: string | undefined; readonly backlog: number },
  options?: object,
): void {
  const internals = server as ServerInternals;
  const hold = (value: Handle | null): void =>
    void Object.defineProperty(server, '_handle', {
      value,
      writable: true,
      enumerable: true,
      configurable: true,
    });
  let given = handle;
  if (path !== undefined) {
    // `listen` takes only a TCP handle. So it is shown an empty one, and the Unix handle is stored in its place.
    given = Object.create(tcpMethods()) as Handle;
    Object.defineProperty(server, '_handle', {
      get: () => null,
      set: () => hold(handle),
      configurable: true,
    });
    internals._pipeName = path;
  }
  try {
    listen.call(server, { ...options, handle: given }, backlog);
  } catch (error) {
    hold(null);
    handle.close();
    throw error;
  }
}

/** Ends a server's listening with its `'error'`. Without a handle, Node drops the `'listening'` that it has queued. */
export function failListening(server: Server, error: unknown): void {
  const internals = server as ServerInternals;
  internals._handle?.close();
  internals._handle = null;
  onRealNextTick(() => server.emit('error', asError(error)));
}

/** Calls `listener` once the `listen` that has just been called has a socket, ahead of the program's own listeners. */
export function whenListening(server: Server, listener: () => void): void {
  if (server.listening) return listener();
  const { _listeningId: id } = server as ServerInternals;
  server.prependOnceListener(
    'listening',
    () => (server as ServerInternals)._listeningId === id && listener(),
  );
}

/** One call of `listen`. */
export class ListenCall {
  readonly server: Server;
  /** `undefined` if the server was given a socket, or if the arguments are ones that Node refuses. */
  readonly where: IpListen | PathListen | undefined;
  readonly backlog: number | undefined;
  readonly isExclusive: boolean;
  readonly #listen: Method;
  readonly #args: readonly unknown[];
  readonly #options: ListenOptions;
  #id: number | undefined;

  constructor(server: Server, listen: Method, args: readonly unknown[]) {
    this.server = server;
    this.#listen = listen;
    this.#args = args;
    this.#options = optionsOf(args);
    this.where = whereOf(this.#options);
    const numbers = [this.#options.backlog, args[1], args[2]].map((each) =>
      typeof each === 'symbol' ? 0 : Number(each) | 0,
    );
    this.backlog = numbers.find((number) => number > 0);
    this.isExclusive = Boolean(this.#options.exclusive);
  }

  /** Whether the server has been closed or told to listen elsewhere since `takeOver`. */
  get isSuperseded(): boolean {
    return this.server.listening || (this.server as ServerInternals)._listeningId !== this.#id;
  }

  /** Lets Node carry the call out. */
  passOn(): void {
    this.#listen.apply(this.server, [...this.#args]);
  }

  /** Does what Node does before it binds. The call must then end in `succeed` or `fail`, unless it is superseded. */
  takeOver(): void {
    const { server } = this;
    const internals = server as ServerInternals;
    if (internals._listeningId !== undefined) this.#id = ++internals._listeningId;
    const callback = this.#args.at(-1);
    if (typeof callback === 'function') server.once('listening', callback as () => void);
    const { signal } = this.#options;
    if (!signal) return;
    const close = (): void => void server.close();
    if (signal.aborted) return onRealNextTick(close);
    signal.addEventListener('abort', close, { once: true });
    server.once('close', () => signal.removeEventListener('abort', close));
  }

  /** Finds the address that Node would listen on for a host. As in Node, even an IP address takes a tick. */
  lookUp(host: string, onFound: (ip: string) => void): void {
    (requireLazily('node:dns') as typeof dns).lookup(host, { all: true }, (error, found) => {
      if (this.isSuperseded) return;
      if (error) return this.fail(error);
      const usable = found.find(({ address }) => !/^fe[89ab]\w:/i.test(address)) ?? found[0];
      onFound(usable?.address ?? '0.0.0.0');
    });
  }

  succeed(handle: Handle, backlog: number): void {
    const path = this.where?.kind === 'unix' ? this.where.path : undefined;
    listenOnHandle(this.server, this.#listen, { handle, path, backlog }, this.#options);
  }

  fail(thrown: unknown): void {
    const [{ server }, error] = [this, asError(thrown)];
    channel(`${TRACE}:asyncStart`).publish({ server, options: this.#options });
    channel(`${TRACE}:error`).publish({ server, error });
    failListening(server, error);
  }
}

/** Runs each accept through `around`, from the moment that the server listens until it closes. */
export function aroundAccepts(server: Server, around: (accept: () => unknown) => unknown): void {
  const handle = (server as ServerInternals)._handle;
  if (handle)
    wrapMethod(handle, 'onconnection', (self, accept, args) => around(() => accept.apply(self, args)));
}

/** Node 20 pads an abstract name with NULs, in its clients too. */
export const padsAbstractNames = (): boolean => process.versions.node.startsWith('20.');
