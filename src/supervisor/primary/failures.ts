/** The errors with which a start, a reload or a scaling fails. */
import { hasCode } from '../../../platforms/base/socket.js';
import { describePortHolder } from '../../inspect/port-holder.js';
import type { ExitReason } from './events.js';

/** What an error tells of a worker. */
interface WorkerFacts {
  readonly slot: number;
  readonly pid: number;
  readonly reason: ExitReason | undefined;
  readonly exit: { readonly code: number | null; readonly signal: string | null } | undefined;
  readonly uncaught: string | undefined;
  readonly hasListened: boolean;
}

export const failure = (code: string, message: string): Error => Object.assign(new Error(message), { code });

export const stoppedError = (): Error => failure('ERR_SUPERVISOR_STOPPED', 'The supervisor has been stopped');

export const workerTitle = ({ slot, pid }: WorkerFacts): string => `The worker for slot ${slot} (pid ${pid})`;

function describeEnd({ exit, reason }: WorkerFacts): string {
  if (reason === 'hang') return 'hung';
  if (reason === 'memory') return 'passed the memory limit';
  if (!exit) return 'began to leave';
  return exit.signal ? `was ended by ${exit.signal}` : `exited with code ${exit.code}`;
}

export function exitedError(worker: WorkerFacts, during = 'its start'): Error {
  const { exit, uncaught, hasListened } = worker;
  const hint =
    exit?.code === 0 && !hasListened
      ? "; a program that never listens needs waitReady, and must send 'ready'"
      : '';
  const cause = uncaught === undefined ? hint : `: ${uncaught}`;
  return failure(
    'ERR_WORKER_EXITED',
    `${workerTitle(worker)} ${describeEnd(worker)} during ${during}${cause}`,
  );
}

/** Adds to an error's message, and keeps its class and fields. */
export function withNote(error: unknown, note: string | undefined): unknown {
  if (error instanceof Error && note) error.message += `${error.message.includes('\n') ? '\n' : '; '}${note}`;
  return error;
}

/** A worker that was blocked may have outlived an earlier supervisor, and nothing else would lead to it. */
export function withPortHolder(error: unknown): unknown {
  const { port } = error as { port?: number };
  if (!hasCode(error, 'EADDRINUSE') || !port) return error;
  const holder = describePortHolder('tcp', port) ?? describePortHolder('udp', port);
  return withNote(error, holder && `the port is held by ${holder}`);
}
