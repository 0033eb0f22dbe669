/** A supervisor's operations as signals and commands ask for them: one at a time, logged, and told to the service manager. */
import type { SocketConfig } from '../../config/resolve.js';
import { showText } from '../../config/show-text.js';
import type { OwnedFd } from '../../sockets/owned-fd.js';
import type { WorkerEvent } from '../../supervisor/primary/events.js';
import { stoppedError } from '../../supervisor/primary/failures.js';
import type { SupervisorSettings } from '../../supervisor/primary/settings.js';
import { Supervisor } from '../../supervisor/primary/supervisor.js';
import { SLOW_START_MS } from '../../supervisor/primary/worker-start.js';
import { TaskQueue } from '../../supervisor/task-queue.js';
import { messageOf } from '../output.js';
import { counted, seconds } from '../wording.js';
import { inheritedListeners, logUnserved } from './activation.js';
import { errorFields, type Fields, type Follower, type Log } from './log.js';
import type { Manager } from './manager.js';
import { noticeLogger } from './notice-log.js';
import { describeStart, describeStop, workerEntry } from './sentences.js';

/** How long a stop may take before the log says what it waits for. */
const QUIET_STOP_MS = 500;

/** Why an operation failed, as the log has it, or `undefined` if it worked. */
export type Failure = string | undefined;

const onAddresses = (names: readonly string[]): string =>
  names.length > 0 ? ` on ${names.map(showText).join(', ')}` : '';

export class Service {
  readonly supervisor: Supervisor;
  /** Resolves once a stop has been asked for and is complete. */
  readonly stopped: Promise<void>;
  hasStopped = false;
  hasGivenUp = false;
  readonly #settings: SupervisorSettings;
  readonly #readConfig: () => SocketConfig;
  readonly #log: Log;
  readonly #manager: Manager;
  readonly #inherited: readonly OwnedFd[];
  /** The supervisor has a queue too, but a config must be read, and a count worked out, when its turn has come. */
  readonly #operations = new TaskQueue();
  readonly #serving = new Set<number>();
  #loggedAddresses = new Set<string>();
  #isOperating = false;
  #isStopping = false;
  #onStopped!: () => void;

  constructor(settings: SupervisorSettings, readConfig: () => SocketConfig, log: Log, manager: Manager) {
    this.#settings = settings;
    this.#readConfig = readConfig;
    this.#log = log;
    this.#manager = manager;
    this.#inherited = inheritedListeners(log);
    this.stopped = new Promise((resolve) => (this.#onStopped = resolve));
    const logNotice = noticeLogger(log);
    this.supervisor = new Supervisor(settings, this.#inherited, (notice) =>
      notice.kind === 'listening' ? this.#logNewAddresses() : logNotice(notice),
    );
    this.supervisor.on('worker', (event) => this.#logWorker(event));
    this.supervisor.once('giveUp', (error) => {
      this.hasGivenUp = true;
      log.error(`giving up: no worker has served for ${seconds(settings.giveUpMs ?? 0)}`, {
        event: 'giving-up',
        ...errorFields(error),
      });
      void this.stop('--give-up-ms');
    });
  }

  /** `prepare` runs before any worker. It rejects if the service cannot start, unless a stop came first. */
  start(prepare: () => Promise<void>): Promise<void> {
    return this.#inTurn(async () => {
      try {
        await prepare();
        const started = this.supervisor.start();
        if (this.#settings.startTimeoutMs > SLOW_START_MS)
          this.#log.ifSlow(started, SLOW_START_MS, describeStart(this.#settings));
        await started;
      } catch (error) {
        if (this.#isStopping) return;
        this.#isStopping = true;
        throw error;
      }
      if (this.#isStopping) return;
      const { size: workers, addressNames } = this.supervisor;
      const fields = { event: 'ready', workers, ...this.#logWhatIsServed() };
      this.#log.info(`${counted(workers, 'worker')} ready${onAddresses(addressNames)}`, fields);
      logUnserved(this.#inherited, addressNames, this.#log);
      this.#manager.tell('READY=1');
    });
  }

  /** `env` has been checked. */
  reload(env: SupervisorSettings['env'] = {}, follower?: Follower): Promise<Failure> {
    return this.#operate('the reload', 'reload-failed', follower, async () => {
      this.#log.info('reloading', { event: 'reloading', workers: this.supervisor.size });
      this.#manager.tell(`RELOADING=1\nMONOTONIC_USEC=${process.hrtime.bigint() / 1000n}`);
      const { minUptimeMs = 0 } = this.#settings;
      const onTrial = (): void =>
        this.#log.info(`the new workers must last ${seconds(minUptimeMs)}; the old ones stand by`, {
          event: 'trial',
        });
      let served: Fields = {};
      try {
        await this.supervisor.reloadWith(this.#readConfig, env, onTrial);
      } finally {
        // After a failure too: the old workers serve on.
        if (!this.#isStopping) {
          served = this.#logWhatIsServed();
          this.#manager.tell('READY=1');
        }
      }
      this.#log.info('reloaded', { event: 'reloaded', ...served });
    });
  }

  scale(what: string, countFrom: (size: number) => number, follower?: Follower): Promise<Failure> {
    return this.#operate(what, 'scale-failed', follower, async () => {
      await this.supervisor.scale(countFrom(this.supervisor.size));
      const workers = this.supervisor.size;
      const serving = this.supervisor.status().slots.filter((slot) => slot.serving).length;
      const proviso = serving < workers ? `, with only ${serving} serving` : '';
      this.#log.info(`scaled to ${counted(workers, 'worker')}${proviso}`, {
        event: 'scaled',
        workers,
        serving,
      });
    });
  }

  /** It does not wait for its turn. `cause` is a signal's name, or words for the command. */
  stop(cause: string, follower?: Follower): Promise<void> {
    return this.#log.follow(follower, () => {
      if (this.#isStopping) {
        this.#log.info(`already stopping: ${describeStop(this.#settings)}`);
        return this.stopped;
      }
      this.#isStopping = true;
      this.#log.info(`stopping on ${cause}`, { event: 'stopping', workers: this.supervisor.size });
      this.#manager.tell('STOPPING=1');
      void this.supervisor.stop().then(() => {
        this.#log.info('stopped', { event: 'stopped' });
        this.hasStopped = true;
        this.#onStopped();
      });
      this.#log.ifSlow(this.stopped, QUIET_STOP_MS, describeStop(this.#settings));
      return this.stopped;
    });
  }

  /** For a second Ctrl-C. */
  hurry(): void {
    this.#log.warn('ending the drain now, on a second SIGINT', { event: 'hurrying' });
    this.supervisor.hurry();
  }

  #inTurn<T>(task: () => Promise<T>): Promise<T> {
    return this.#operations.add(() => {
      this.#isOperating = true;
      return task().finally(() => {
        this.#isOperating = false;
        this.#logNewAddresses();
      });
    });
  }

  #operate(
    what: string,
    failureEvent: string,
    follower: Follower | undefined,
    task: () => Promise<void>,
  ): Promise<Failure> {
    if (this.#isOperating)
      follower?.({ level: 'info', msg: `${what} waits for the operation that is under way` });
    return this.#inTurn(async () => {
      try {
        if (this.#isStopping) throw stoppedError();
        await this.#log.follow(follower, task);
        return undefined;
      } catch (error) {
        const failure = `${what} failed: ${messageOf(error)}`;
        if (!this.#isStopping) this.#log.error(failure, { event: failureEvent, ...errorFields(error) });
        return failure;
      }
    });
  }

  #logWorker(event: WorkerEvent): void {
    // A start, reload or scaling reports its own failure. Only that of a restart has to come from the event.
    const told = this.#isOperating && event.state === 'draining' ? { ...event, error: undefined } : event;
    this.#log.write(workerEntry(told, this.#serving.delete(event.pid), this.#settings));
    if (event.state === 'listening' || event.state === 'closed') this.#serving.add(event.pid);
  }

  /** After a reload that could not be undone there are two releases, and `release` is the older. */
  #logWhatIsServed(): Fields {
    const { workers, slots } = this.supervisor.status();
    const releases = [
      ...new Set(workers.filter(({ slot }) => slots[slot]?.serving).map(({ release }) => release)),
    ];
    const addresses = this.supervisor.addressNames;
    const fields = { release: releases.at(-1), addresses };
    this.#loggedAddresses = new Set(addresses);
    if (releases.length > 0)
      this.#log.info(`serving ${releases.map(showText).join(' and ')}${onAddresses(addresses)}`, {
        event: 'serving',
        ...fields,
        releases,
      });
    return fields;
  }

  /** A program may open a port long after it became ready. */
  #logNewAddresses(): void {
    if (this.#isOperating || this.#isStopping) return;
    const served = this.supervisor.addressNames;
    const addresses = served.filter((name) => !this.#loggedAddresses.has(name));
    this.#loggedAddresses = new Set(served);
    if (addresses.length > 0)
      this.#log.info(`also serving${onAddresses(addresses)}`, { event: 'address', addresses });
  }
}
