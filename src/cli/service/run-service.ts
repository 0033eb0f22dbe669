/** A supervisor as a whole process, from its first line in the log to its exit. */
import type { SocketConfig } from '../../config/resolve.js';
import { withNote } from '../../supervisor/primary/failures.js';
import type { SupervisorSettings } from '../../supervisor/primary/settings.js';
import { EXIT, type ExitCode } from '../command.js';
import { ControlServer } from '../control/server.js';
import { messageOf } from '../output.js';
import { commandAdvice, preloadAdvice } from './advice.js';
import { errorFields, Log, type LogFormat } from './log.js';
import { Manager } from './manager.js';
import { type MetricsAddress, serveMetrics } from './metrics-server.js';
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
  readonly metricsAddress: MetricsAddress | undefined;
  /** The script and its arguments, as they were typed. */
  readonly operands: readonly string[];
}

/** How long the last answers and lines are given to be written, before a process that is still kept alive exits. */
const LINGER_MS = 100;

async function serve(
  { settings, readConfig, controlPath, primaryPath, metricsAddress }: ServiceOptions,
  log: Log,
): Promise<ExitCode> {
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
  const advice = preloadAdvice(process.env.NODE_OPTIONS);
  if (advice) log.warn(advice, { event: 'preload' });
  let opening: Promise<() => void> | undefined;
  const started = service.start(async () => {
    await control?.open();
    if (metricsAddress && !service.hasStopped)
      await (opening = serveMetrics(metricsAddress, () => service.supervisor.metrics(), log));
    if (primaryPath !== undefined) await runPrimaryModule(primaryPath, settings.startTimeoutMs);
  });
  try {
    // A stop does not wait for a `--primary` module that is still running.
    await Promise.race([started, service.stopped]);
    await service.stopped;
    return service.hasGivenUp ? EXIT.failed : EXIT.fine;
  } finally {
    void opening?.then(
      (close) => close(),
      () => undefined,
    );
    control?.close();
  }
}

/** Resolves once the service has been stopped, or has failed to start. */
export async function runService(options: ServiceOptions): Promise<ExitCode> {
  const log = new Log(options.logFormat);
  try {
    return await serve(options, log);
  } catch (error) {
    if (messageOf(error).startsWith('There is no script'))
      withNote(error, commandAdvice(options.operands, options.settings.cwd));
    log.error(messageOf(error), { event: 'start-failed', ...errorFields(error) });
    return EXIT.failed;
  } finally {
    await log.finish();
    // The `--primary` module may have a server or a timer of its own.
    if (options.primaryPath !== undefined) setTimeout(() => process.exit(), LINGER_MS).unref();
  }
}
