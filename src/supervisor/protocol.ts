/**
 * What the supervisor and a worker say to each other. Only plain data crosses, and a socket where it says so.
 *
 *   worker                                    supervisor
 *   claim: "I want this address"         ->
 *                                        <-   grant, with a socket to send and ask through; or refuse
 *   report: "these listeners are open"   ->
 *                                        <-   probe, if there is a `readyPath`
 *   probed                               ->
 *                                        <-   lend, with a socket: "take from this one". The first is its own slot's.
 *   borrowed: "it has arrived", or not   ->
 *
 *   While it serves:
 *                                        <-   serving, once it is ready; standBy, once its successor is
 *   load: its counts                     ->
 *                                        <-   shed: "close this many, for balance"
 *   changed: "I have set this on it"     ->
 *                                        <-   ping
 *   pong                                 ->
 *                                        <-   lend and recall of other slots' sockets
 *                                        <-   config and connectConfig, after a failed reload
 *   waiting, if it was lent `byTurns`    ->
 *                                        <-   turn: "accept now"
 *   holdsSignal: "was it for me alone?"  ->
 *                                        <-   signalled, if the supervisor has had one too; then releaseSignal
 *
 *   When it leaves:
 *   threw, on an uncaught error          ->
 *                                        <-   stopping, at the start of a stop's delay
 *                                        <-   drain; or dismiss, behind a SIGTERM, if it never listened
 *   leaving: "I take nothing more"       ->
 *                                        <-   farewell
 *                                        <-   endDrain, at the limit
 *   drained                              ->
 *
 * A worker takes connections and datagrams only from sockets that are lent to it, so the supervisor decides when it
 * starts and when it stands by.
 */
import type { AddressInfo } from 'node:net';
import type { ErrorData } from '../../native/errors/error-data.js';
import { joinHostAndPort, type SocketAddress } from '../../platforms/base/socket.js';
import type { Membership } from '../../platforms/bindings/membership.js';
import type { SocketConfig } from '../config/resolve.js';
import { isAbstract } from '../sockets/address.js';
import type { Claim, ListenerKind, PlainOptions } from '../sockets/worker-link.js';

/** A release's preload is used only if its package.json has this as `workerProtocol`. */
export const PROTOCOL = 3;

/** Carries the `WorkerSettings` to the preload, which removes it. */
export const SETTINGS_VARIABLE = 'SOCKWRIGHT_WORKER_SETTINGS';

/** These are meant for the supervisor, and must not end a worker when they are sent to the whole process group. */
export const SUPERVISOR_SIGNALS = ['SIGHUP', 'SIGUSR2', 'SIGTTIN', 'SIGTTOU'] as const;

/** A manager signals the processes of a service one after another. Signals this close together are taken for one. */
export const SAME_SIGNAL_MS = 100;

/** A kept-alive connection is in use while its requests are no further apart than this. */
export const IN_USE_MS = 1000;

/** Which listeners read PROXY protocol headers, and from whom. */
export interface ProxySettings {
  readonly from: readonly string[];
  /** Without any, every listener does. */
  readonly ports: readonly number[] | undefined;
  readonly timeoutMs: number | undefined;
}

export interface WorkerSettings {
  readonly protocol: number;
  readonly acceptProxy: ProxySettings | undefined;
  readonly readyHeaders: Readonly<Record<string, string>> | undefined;
  readonly drainTimeoutMs: number;
  readonly idleTimeoutMs: number | undefined;
  readonly killTimeoutMs: number;
  readonly hasStopDelay: boolean;
  readonly isBalanced: boolean;
  readonly connect: SocketConfig['connect'];
}

/** One thing that a worker listens on. */
export interface Listener {
  /** The worker numbers its listeners. A claim has the number of the listener that it is to become. */
  readonly id: number;
  readonly kind: ListenerKind;
  /** Its address, as `addressName` gives it. */
  readonly name: string;
  /** Who holds the socket: the supervisor, `node:cluster` in the supervisor's process, or the worker. */
  readonly holder: 'supervisor' | 'cluster' | 'worker';
  /** No successor has to have it. It is on port 0, and is a UDP socket or was opened after the worker began to serve. */
  readonly isIncidental: boolean;
  /** For TCP. */
  readonly address?: AddressInfo | undefined;
}

/** What has changed since the last report. */
export interface Report {
  readonly opened: readonly Listener[];
  /** Listeners and claims that have ended. */
  readonly closed: readonly number[];
  /** Some `listen` has not ended yet, or has only just. */
  readonly isPending: boolean;
}

/** One listener's connections that can be moved, which are the kept-alive HTTP/1 connections in use. */
export interface ListenerLoad {
  readonly id: number;
  readonly movable: number;
  /** How many have joined those since the last such message. */
  readonly arrived: number;
  /** How many have been closed for balance since then. */
  readonly shed: number;
}

/** Something that a program has done to a socket which the supervisor holds. */
export type SocketChange =
  | { readonly kind: 'option'; readonly name: string }
  | { readonly kind: 'membership'; readonly membership: Membership }
  | { readonly kind: 'peer' };

export interface ResponseCounts {
  readonly responses: number;
  /** Those with a status of 5xx. */
  readonly serverErrors: number;
}

export interface LoadReport {
  readonly connections: number;
  readonly listeners: readonly ListenerLoad[];
  /** The responses since the last report, from 1xx to 5xx. */
  readonly responsesByClass: readonly number[];
  /** Its last few responses. */
  readonly recent: ResponseCounts;
  /** The longest time for which its event loop has been held up since the last report. */
  readonly delayMs: number;
}

export type ToSupervisor =
  | { readonly type: 'claim'; readonly id: number; readonly claim: Claim; readonly serverData: unknown }
  | { readonly type: 'report'; readonly report: Report }
  /** `failure` says why the answer was no 2xx. */
  | { readonly type: 'probed'; readonly failure: string | undefined }
  | { readonly type: 'borrowed'; readonly id: number; readonly slot: number; readonly hasArrived: boolean }
  | ({ readonly type: 'load' } & LoadReport)
  /** Its program has an uncaught error, at which it is likely to exit. */
  | { readonly type: 'threw'; readonly error: string }
  /** `isMade` is false for a membership that the program has left. */
  | { readonly type: 'changed'; readonly id: number; readonly change: SocketChange; readonly isMade: boolean }
  | { readonly type: 'pong'; readonly cpuMs: number; readonly memoryBytes: number | undefined }
  | { readonly type: 'waiting'; readonly id: number }
  | { readonly type: 'holdsSignal'; readonly id: number }
  | { readonly type: 'leaving' }
  /** It may come again, with the final count. */
  | { readonly type: 'drained'; readonly forced: number };

export type Send = (message: ToSupervisor) => void;

export type ToWorker =
  | {
      readonly type: 'grant';
      readonly id: number;
      /** As the kernel has it. */
      readonly address: SocketAddress;
      readonly backlog: number;
      readonly config: PlainOptions;
      readonly serverData: unknown;
    }
  | { readonly type: 'refuse'; readonly id: number; readonly error: ErrorData }
  /** It ends any probe that is still under way. Without a path, it is answered at once. */
  | { readonly type: 'probe'; readonly path: string | undefined; readonly port: number | undefined }
  | {
      readonly type: 'lend';
      readonly id: number;
      readonly slot: number;
      readonly backlog: number;
      readonly byTurns?: boolean;
    }
  | { readonly type: 'turn'; readonly id: number }
  | { readonly type: 'recall'; readonly id: number; readonly slot: number }
  | { readonly type: 'config'; readonly id: number; readonly config: PlainOptions }
  | { readonly type: 'connectConfig'; readonly connect: SocketConfig['connect'] }
  /** While it stands by, it sends kept-alive clients on to its successor. */
  | { readonly type: 'serving' | 'standBy' }
  | { readonly type: 'shed'; readonly id: number; readonly count: number }
  | { readonly type: 'ping'; readonly asksMemory: boolean }
  /** The limit holds for its drain from now on, also for one that has begun. */
  | { readonly type: 'stopping'; readonly drainTimeoutMs: number }
  | { readonly type: 'signalled'; readonly name: string }
  | { readonly type: 'releaseSignal'; readonly id: number }
  | { readonly type: 'drain' }
  | { readonly type: 'endDrain' }
  | { readonly type: 'dismiss' }
  /** It comes behind any connection that `node:cluster` had already sent. */
  | { readonly type: 'farewell' };

/** Names an address alike in every worker, and in messages: `127.0.0.1:80`, `udp:[::]:53` or `unix:/run/app.sock`. */
export function addressName({
  kind,
  host = '::',
  port = 0,
  path = '',
}: Pick<Claim, 'kind' | 'host' | 'port' | 'path'>): string {
  if (kind === 'unix') return `unix:${isAbstract(path) ? `@${path.replaceAll('\0', '')}` : path}`;
  return `${kind === 'udp' ? 'udp:' : ''}${joinHostAndPort(host, port)}`;
}

export const boundAddressName = (kind: ListenerKind, address: SocketAddress): string =>
  addressName(
    typeof address === 'string'
      ? { kind, path: address }
      : { kind, host: address.address, port: address.port },
  );
