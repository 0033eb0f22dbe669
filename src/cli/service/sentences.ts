/** What the log says of a worker's changes, and of what a start or a stop waits for. */
import { showText } from '../../config/show-text.js';
import { USUAL_IDLE_MS } from '../../sharing/drain/patience.js';
import type { WorkerEvent } from '../../supervisor/primary/events.js';
import type { SupervisorSettings } from '../../supervisor/primary/settings.js';
import { counted, seconds } from '../wording.js';
import { type Entry, errorFields } from './log.js';

export function describeStart({ startTimeoutMs, waitReady, readyPath }: SupervisorSettings): string {
  const steps = [
    waitReady ? "send 'ready'" : 'call listen',
    ...(readyPath === undefined ? [] : [`pass ${readyPath}`]),
  ];
  return `waiting up to ${seconds(startTimeoutMs)} for every worker to ${steps.join(' and ')}`;
}

export function describeStop(settings: SupervisorSettings): string {
  const {
    stopDelayMs,
    drainTimeoutMs,
    stopTimeoutMs = drainTimeoutMs,
    idleTimeoutMs = USUAL_IDLE_MS,
    killTimeoutMs,
  } = settings;
  const delay = stopDelayMs > 0 ? `serving for ${seconds(stopDelayMs)}, then ` : '';
  const idle = seconds(Math.min(idleTimeoutMs, stopTimeoutMs));
  return (
    `${delay}waiting up to ${seconds(stopTimeoutMs)} for open connections (${idle} for idle ones), ` +
    `and up to ${seconds(killTimeoutMs)} more for the workers to exit`
  );
}

function describeReason(
  { reason }: WorkerEvent,
  { hangTimeoutMs = 0, maxMemoryMb }: SupervisorSettings,
): string {
  if (reason === 'hang') return ` (hang: its event loop was silent for ${seconds(hangTimeoutMs)})`;
  if (reason === 'memory') return ` (memory: it used more than ${maxMemoryMb} MiB)`;
  return reason ? ` (${reason})` : '';
}

function describeState({ state, release, code, signal }: WorkerEvent, hasServed: boolean): string {
  if (state === 'starting') return `starting from ${showText(release)}`;
  if (state === 'closed') return 'has closed every listener, and does not serve';
  if (state === 'exited') return signal ? `exited on ${signal}` : `exited with code ${code}`;
  return state === 'draining' && !hasServed ? 'ending before its start was complete' : state;
}

function levelOf({ state, reason, forced, error }: WorkerEvent): Entry['level'] {
  if (reason === 'crash' || reason === 'hang') return 'error';
  return forced ||
    error ||
    state === 'closed' ||
    reason === 'start' ||
    reason === 'rollback' ||
    reason === 'memory'
    ? 'warn'
    : 'info';
}

export function workerEntry(event: WorkerEvent, hasServed: boolean, settings: SupervisorSettings): Entry {
  const { error, ...fields } = event;
  const { slot, pid, reason, forced } = event;
  const fate = reason === 'hang' || reason === 'crash' ? 'ended with it' : 'outlasted its drain';
  const msg =
    `worker ${slot} (pid ${pid}) ${describeState(event, hasServed)}${describeReason(event, settings)}` +
    (forced ? `; ${counted(forced, 'connection')} ${fate}` : '') +
    (error ? `: ${error.message}` : '');
  return { level: levelOf(event), msg, event: 'worker', ...fields, ...errorFields(error) };
}
