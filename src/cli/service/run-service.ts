/** A supervisor as a whole process, from its first line in the log to its exit. */
import type { SocketConfig } from '../../config/resolve.js';
import type { SupervisorSettings } from '../../supervisor/primary/settings.js';
import { EXIT, type ExitCode } from '../command.js';
import { ControlServer } from '../control/server.js';
import { messageOf } from '../output.js';
import { errorFields, Log, type LogFormat } from './log.js';
import { Manager } from './manager.js';
import { reapOrphans } from './orphans.js';
import { runPrimaryModule } from './primary-module.js';
import { Service } from './service.js';
import { howToReload, obeySignals } from './signals.js';

export interface ServiceOptions {
  readonly settings: SupervisorSettings;
  /** It is called at the start, and at each reload. */
  readonly readConfig: () => SocketConfig;
  readonly logFormat: LogFormat;
  readonly controlPath: string | undefined;
  readonly primaryPath: string | undefined;
}

/** How long the last answers and lines are given to be written, before a process that is still kept alive exits. */
const LINGER_MS = 100;

async function serve(
  { settings, readConfig, controlPath, primaryPath }: ServiceOptions,
  log: Log,
): Promise<void> {
  const manager = new Manager(log);
  const service = new Service({ ...settings, config: readConfig() }, readConfig, log, manager);
  const control = controlPath === undefined ? undefined : new ControlServer(controlPath, service, log);
  obeySignals(service, log);
  if (process.pid === 1) reapOrphans();
  log.info(`the supervisor is process ${process.pid}; ${howToReload(control !== undefined)}`, {
    event: 'started',
    pid: process.pid,
  });
  manager.feedWatchdog();
  const started = service.start(async () => {
    await control?.open();
    if (primaryPath !== undefined) await runPrimaryModule(primaryPath, settings.startTimeoutMs);
  });
  try {
    // A stop does not wait for a `--primary` module that is still running.
    await Promise.race([started, service.stopped]);
    await service.stopped;
  } finally {
    control?.close();
  }
}

/** Resolves once the service has been stopped, or has failed to start. */
export async function runService(options: ServiceOptions): Promise<ExitCode> {
  const log = new Log(options.logFormat);
  try {
    await serve(options, log);
    return EXIT.fine;
  } catch (error) {
    log.error(messageOf(error), { event: 'start-failed', ...errorFields(error) });
    return EXIT.failed;
  } finally {
    await log.finish();
    // The `--primary` module may have a server or a timer of its own.
    if (options.primaryPath !== undefined) setTimeout(() => process.exit(), LINGER_MS).unref();
  }
}
