/** What a supervisor tells about its workers. */
import type { AddressInfo } from 'node:net';

/**
 * A worker's states, in order. It may skip any but the first and the last. It is `'listening'` once it is ready, and
 * `'closed'` while its program has closed every listener and lives on.
 */
export type WorkerState = 'starting' | 'listening' | 'closed' | 'draining' | 'exited';

/** Why a worker has exited. */
export type ExitReason =
  /** It exited by itself, or something else killed it. */
  | 'crash'
  /** It began to drain by itself, on a signal or because it disconnected. */
  | 'signal'
  | 'reload'
  | 'scale'
  | 'stop'
  /** It did not become ready. */
  | 'start'
  /** Its reload failed, and its predecessor took over again. */
  | 'rollback'
  | 'hang'
  | 'memory';

/** A worker's change of state. */
export interface WorkerEvent {
  readonly slot: number;
  readonly pid: number;
  readonly state: WorkerState;
  /** The real path of the script that it runs. */
  readonly release: string;
  /** Once it has exited, its exit code, or `null` if a signal ended it. */
  readonly code?: number | null;
  /** Once it has exited, the signal that ended it, or `null`. */
  readonly signal?: NodeJS.Signals | null;
  /** Once it has exited, how many connections were ended before their work was done. */
  readonly forced?: number;
  /** Once it drains or has exited, why. */
  readonly reason?: ExitReason;
  /** Why the supervisor gave up on its start or had to kill it, or the uncaught error at which it exited. */
  readonly error?: Error;
}

/** A worker's event loop did not answer for `stallMs` while something waited for it, or for half a second. */
export interface StallEvent {
  readonly slot: number;
  readonly pid: number;
}

/** One worker in a `SupervisorStatus`. */
export interface WorkerStatus {
  readonly slot: number;
  readonly pid: number;
  readonly state: WorkerState;
  /** Its event loop is silent, and has been for half a second or while connections waited. */
  readonly stalled: boolean;
  /** It takes nothing new, and takes over again if the reload in progress fails. */
  readonly standingBy: boolean;
  /** The real path of the script that it runs. */
  readonly release: string;
  readonly uptimeMs: number;
  /** How often a worker of this slot has been replaced because it crashed, hung, left or used too much memory. */
  readonly restarts: number;
  /** Its resident memory. Outside Linux it is what the worker last said. */
  readonly memoryBytes: number;
  /** The CPU time that it has used, as of the last second. */
  readonly cpuMs: number;
  /** The longest time for which its event loop was held up in the last 10 s. */
  readonly eventLoopDelayMs: number;
  /** The HTTP/1 and HTTP/2 responses that it has sent, without those for `readyPath`. */
  readonly responses: number;
  /** Those of them with a status of 5xx. */
  readonly serverErrors: number;
  /** The attempts to connect and the datagrams that the kernel has dropped at its slot's sockets. Only Linux tells. */
  readonly dropped: number;
  /** Its open connections, as it last said. It tells of a change within 50 ms, unless it is stalled. */
  readonly connections: number;
  /** The TCP connections that wait in its slot's queues, where the system tells. */
  readonly queued: number;
  /** Each address that it serves, such as `'127.0.0.1:80'`, `'udp:[::]:53'` or `'unix:/run/app.sock'`. */
  readonly listeners: string[];
}

/** How the last worker to exit in a slot did so. */
export interface LastExit {
  readonly pid: number;
  readonly code: number | null;
  readonly signal: NodeJS.Signals | null;
  readonly reason: ExitReason;
  /** The message of the `'worker'` event's `error`. */
  readonly error?: string;
  readonly agoMs: number;
}

/** One slot in a `SupervisorStatus`. */
export interface SlotStatus {
  readonly slot: number;
  /** It has a worker that is ready, and that has not closed every listener. */
  readonly serving: boolean;
  readonly restarts: number;
  readonly lastExit?: LastExit;
}

/** What a supervisor runs at one moment. */
export interface SupervisorStatus {
  /** Whether any slot serves. */
  readonly serving: boolean;
  readonly slots: SlotStatus[];
  /** The worker of each slot, in order. A slot that waits to be restarted has none. */
  readonly workers: WorkerStatus[];
  /** Those that are draining or standing by. */
  readonly leaving: WorkerStatus[];
  /** The TCP addresses that are open. */
  readonly addresses: AddressInfo[];
}
