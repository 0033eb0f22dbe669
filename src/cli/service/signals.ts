/** What each signal asks of the service. */
import { afterRunning } from '../../../native/readiness/running-clock.js';
import { currentPlatform } from '../../../native/system.js';
import { SAME_SIGNAL_MS, SUPERVISOR_SIGNALS } from '../../supervisor/protocol.js';
import type { Log } from './log.js';
import type { Service } from './service.js';

const STOP_SIGNALS = ['SIGTERM', 'SIGINT', 'SIGQUIT'] as const;
/** What Node makes of Ctrl-C, Ctrl-Break and the closing of a Windows console. */
const CONSOLE_SIGNALS = ['SIGINT', 'SIGBREAK', 'SIGHUP'] as const;

/** For the log's first line. */
export function howToReload(hasControlSocket: boolean): string {
  if (!currentPlatform()?.lacksSignals) return 'send it SIGHUP to reload';
  return hasControlSocket ? 'run sockwright reload to reload' : 'it needs --control to be reloaded';
}

/** Returns what to call for each signal that stops the service. */
function stopper(service: Service, log: Log): (signal: string) => void {
  let interrupts: 'none' | 'one' | 'awaited' | 'two' = 'none';
  return (signal) => {
    if (signal === 'SIGINT' && interrupts === 'awaited') {
      interrupts = 'two';
      return service.hurry();
    }
    void service.stop(signal);
    if (signal !== 'SIGINT' || interrupts !== 'none') return;
    interrupts = 'one';
    // npm and other launchers pass on the Ctrl-C that the terminal has sent to the whole group.
    afterRunning(SAME_SIGNAL_MS, () => {
      interrupts = 'awaited';
      if (!service.hasStopped)
        log.info('a second SIGINT (Ctrl-C) ends the drain at once, and cuts the connections that are left');
    }).unref();
  };
}

export function obeySignals(service: Service, log: Log): void {
  const stop = stopper(service, log);
  if (currentPlatform()?.lacksSignals) {
    for (const signal of CONSOLE_SIGNALS) process.on(signal, () => stop(signal));
    return;
  }
  const actions: Record<(typeof SUPERVISOR_SIGNALS)[number], () => unknown> = {
    SIGHUP: () => service.reload(),
    SIGTTIN: () => service.scale('adding a worker', (size) => size + 1),
    SIGTTOU: () => service.scale('removing a worker', (size) => size - 1),
    SIGUSR2: () => log.warn('ignoring SIGUSR2; send SIGHUP to reload', { signal: 'SIGUSR2' }),
  };
  const obey = (signal: NodeJS.Signals, action: () => unknown): unknown =>
    process.on(signal, () => {
      service.supervisor.noteSignal(signal);
      action();
    });
  for (const signal of SUPERVISOR_SIGNALS) obey(signal, actions[signal]);
  for (const signal of STOP_SIGNALS) obey(signal, () => stop(signal));
}
