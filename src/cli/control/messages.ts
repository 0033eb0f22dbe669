/**
 * What crosses the control socket: one request, and then replies until a result, each as one line of JSON. The command
 * may come from a newer release than the supervisor, so each side ignores the fields and replies that it does not know.
 */
import type { SupervisorStatus } from '../../supervisor/primary/events.js';
import type { Entry } from '../service/log.js';

export const CONTROL_VARIABLE = 'SOCKWRIGHT_CONTROL';

export const MAX_REQUEST_BYTES = 1024;
/** A reload's variables may hold keys and certificates. Linux allows no more for one variable. */
export const MAX_ENV_REQUEST_BYTES = 128 * 1024;

export type Request =
  | { readonly command: 'status' | 'stop' }
  | { readonly command: 'reload'; readonly env?: Readonly<Record<string, string | undefined>> }
  | { readonly command: 'scale'; readonly workers: number };

export interface Result {
  readonly type: 'result';
  /** Why the request was refused or failed. */
  readonly failure?: string | undefined;
  readonly status?: SupervisorStatus;
}

export type Reply =
  /** It comes at once and then every second, so that a client can tell a slow operation from a dead supervisor. */
  { readonly type: 'working' } | { readonly type: 'progress'; readonly entry: Entry } | Result;

export const encode = (message: Request | Reply): string => `${JSON.stringify(message)}\n`;

/** `undefined` for anything but a JSON object. */
export function decode(line: string): Record<string, unknown> | undefined {
  try {
    const value: unknown = JSON.parse(line);
    return typeof value === 'object' && value !== null ? (value as Record<string, unknown>) : undefined;
  } catch {
    return undefined;
  }
}
