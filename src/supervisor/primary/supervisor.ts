import { EventEmitter } from 'node:events';
import { isDeepStrictEqual } from 'node:util';
import { isClusterPrimary } from '../../../native/node/cluster/primary.js';
import { afterRunning } from '../../../native/readiness/running-clock.js';
import { RUNTIME, RUNTIME_TITLE } from '../../../native/runtime.js';
import { errors, unsupported } from '../../../native/system.js';
import { checkKeys } from '../../../platforms/base/arguments.js';
import { supports } from '../../capabilities/supports.js';
import { checkConfig, type SocketConfig } from '../../config/resolve.js';
import type { OwnedFd } from '../../sockets/owned-fd.js';
import { TaskQueue } from '../task-queue.js';
import { Addresses } from './addresses/addresses.js';
import { closePorts } from './addresses/close-ports.js';
import { Counters } from './counters.js';
import type { ExitReason, StallEvent, SupervisorStatus, WorkerEvent } from './events.js';
import { exitedError, failure, stoppedError, withPortHolder } from './failures.js';
import { type Health, watchHealth } from './health.js';
import { metricsText } from './metrics.js';
import type { Notify } from './notices.js';
import { Outage } from './outage.js';
import { currentRelease, type Release } from './release.js';
import { rollOut } from './rollout.js';
import {
  checkEnvironment,
  checkSuperviseOptions,
  checkWorkerCount,
  type SuperviseOptions,
  type SupervisorSettings,
} from './settings.js';
import { Slot } from './slot.js';
import { addressNamesOf, isServing, statusOf } from './status.js';
import type { WorkerProcess } from './worker-process.js';
import type { StartHost } from './worker-start.js';
import { Workers } from './workers.js';

/** What a reload changes besides the workers. If it fails, the old config and variables are back in force. */
export interface ReloadOptions {
  /** Replaces the config. */
  readonly config?: SocketConfig | undefined;
  /** Variables for this release's workers and later ones. `undefined` removes a variable. */
  readonly env?: Readonly<Record<string, string | undefined>> | undefined;
}

/** How long a worker that was told to leave is given to close its listeners, before it is taken to be stalled. */
const CLOSE_WAIT_MS = 1000;

/**
 * Runs the workers of one program on shared addresses. It emits `'worker'` at each change of a worker's state, `'stall'`
 * when a worker's event loop is found silent, and `'giveUp'` as it stops because of `giveUpMs`.
 */
export class Supervisor extends EventEmitter<{
  worker: [WorkerEvent];
  stall: [StallEvent];
  giveUp: [Error];
}> {
  readonly #workers = new Workers();
  readonly #slots: Slot[] = [];
  readonly #operations = new TaskQueue();
  readonly #counters = new Counters();
  readonly #addresses: Addresses;
  readonly #host: StartHost;
  /** It is there from the end of the start to the beginning of the stop. */
  #outage: Outage | undefined;
  #isHurried = false;
  #health: Health | undefined;
  #stopping: Promise<void> | undefined;

  /** @internal */
  constructor(settings: SupervisorSettings, inherited: readonly OwnedFd[] = [], onNotice?: Notify) {
    super();
    const { config, steer, workers, stallMs } = settings;
    const counters = this.#counters;
    // Like an event, it comes later, so that a listener which calls back finds nothing half done.
    const notify: Notify = (notice) => queueMicrotask(() => onNotice?.(notice));
    this.#host = {
      settings,
      counters,
      notify,
      config: () => this.#addresses.config,
      workers: this.#workers,
      wasPausedWithin: (ms) => this.#health?.wasPausedWithin(ms) ?? false,
      onMessage: (worker, message) => {
        this.#addresses.onMessage(worker, message);
        if (message.type === 'report' && message.report.opened.some(({ isIncidental }) => !isIncidental))
          notify({ kind: 'listening' });
      },
      onPhase: (worker, event) => this.#onPhase(worker, event),
      onProgress: () => this.#onProgress(),
      onLoad: () => this.#workers.changed(),
      onStall: ({ slot, pid }) => {
        counters.stalls.add(slot);
        queueMicrotask(() => this.emit('stall', { slot, pid }));
      },
    };
    // Where the kernel cannot steer, no address has a socket for each slot, and the default does nothing.
    const spread = { by: steer ?? 'load', slots: workers };
    const isFailing = (slot: number): boolean => this.#slots[slot]?.isFailing ?? true;
    this.#addresses = new Addresses({ config, spread, inherited, stallMs, counters, notify, isFailing });
  }

  /** @internal */
  get size(): number {
    return this.#slots.length;
  }

  /** Each address that is served, of any kind, by the name that it is bound to. @internal */
  get addressNames(): string[] {
    return addressNamesOf(this.#slots, this.#addresses);
  }

  /** This process has had a signal, which may have gone to the whole process group. @internal */
  noteSignal(name: string): void {
    for (const worker of this.#workers) {
      worker.send({ type: 'signalled', name });
      // It may have stopped a worker whose preload had yet to run.
      if (worker.phase === 'starting') worker.signal('SIGCONT');
    }
  }

  /** @internal */
  start(): Promise<void> {
    const { settings } = this.#host;
    return this.#inTurn(async () => {
      try {
        checkCanSupervise(settings);
        await this.#addSlots(settings.workers, currentRelease(settings));
      } catch (error) {
        await (this.#stopping ??= this.#stop(0));
        throw withPortHolder(error);
      }
      if (!this.#stopping) this.#watch();
    });
  }

  /**
   * Replaces the workers one at a time, and resolves once only new ones accept; the old may still be draining. If a
   * successor fails to start, or exits before the reload is over, the slots that were replaced go back to the previous
   * release, and this then rejects.
   */
  async reload(options: ReloadOptions = {}): Promise<void> {
    const { config, env = {} } = checkKeys(options, 'options', ['config', 'env']);
    const checked = config === undefined ? undefined : checkConfig(config);
    return this.reloadWith(() => checked, checkEnvironment(env));
  }

  /** `onTrial` is called once every successor serves, if they then have to last `minUptimeMs`. @internal */
  reloadWith(
    readConfig: () => SocketConfig | undefined,
    env: Release['env'],
    onTrial?: () => void,
  ): Promise<void> {
    return this.#inTurn(async () => {
      try {
        const findRelease = (): Release =>
          currentRelease(this.#host.settings, { ...this.#servedSlot.release.env, ...env });
        await rollOut(this.#slots, findRelease, {
          ...this.#host,
          isStopping: () => this.#stopping !== undefined,
          untilLeaversHaveClosed: () => this.#untilLeaversHaveClosed(),
          restoreConfig: this.#useConfig(readConfig()),
          onTrial,
        });
        this.#counters.reloads.add('success');
      } catch (error) {
        this.#counters.reloads.add('failure');
        throw withPortHolder(error);
      }
    });
  }

  /**
   * Adds or removes workers, at the highest slots. New ones run the release that is being served. If one of them fails,
   * or only workers that would be removed are serving, this rejects and the count stays as it was.
   */
  async scale(workers: number): Promise<void> {
    checkWorkerCount(workers);
    return this.#inTurn(async () => {
      if (workers > this.#slots.length) await this.#addSlots(workers, this.#servedSlot.runnableRelease);
      if (isServing(this.#slots) && !isServing(this.#slots.slice(0, workers)))
        throw failure('ERR_WORKER_UNHEALTHY', 'None of the workers that would be left is serving');
      this.#addresses.spreadOver(workers);
      this.#removeSlots(workers, 'scale');
      await this.#untilLeaversHaveClosed();
    });
  }

  /** Closes the ports after `stopDelayMs`, drains the workers, and resolves once all have exited. */
  stop(): Promise<void> {
    return (this.#stopping ??= this.#stop(this.#host.settings.stopDelayMs));
  }

  /** Ends a stop's delay and every drain now. @internal */
  hurry(): void {
    this.#isHurried = true;
    this.#workers.changed();
  }

  /** The workers and addresses as they are now. */
  status(): SupervisorStatus {
    return statusOf(this.#slots, this.#workers, this.#addresses);
  }

  /** The status, and counters that outlive the workers, in Prometheus's text format. */
  metrics(): string {
    return metricsText(this.#counters, this.status());
  }

  /** A reload that could not be undone has not reached the last slots. */
  get #servedSlot(): Slot {
    return this.#slots.findLast((slot) => slot.isServing) ?? (this.#slots.at(-1) as Slot);
  }

  #inTurn(operation: () => Promise<void>): Promise<void> {
    return this.#operations.add(() => {
      if (this.#stopping) throw stoppedError();
      return operation();
    });
  }

  #watch(): void {
    const { settings, notify } = this.#host;
    this.#health = watchHealth({
      ...this.#host,
      isStopping: () => this.#stopping !== undefined,
      slotOf: ({ slot }) => this.#slots[slot],
      inTurn: (task) => this.#inTurn(task),
      onCheck: () => this.#addresses.countDrops('busy'),
    });
    this.#outage = new Outage({
      giveUpMs: settings.giveUpMs,
      onChange: (outageMs) =>
        notify(outageMs === undefined ? { kind: 'not-serving' } : { kind: 'serving-again', outageMs }),
      onGiveUp: () => {
        this.#stopping ??= this.#stop(0);
        this.emit(
          'giveUp',
          failure('ERR_WORKER_UNHEALTHY', `No worker has served for ${settings.giveUpMs} ms`),
        );
      },
    });
    this.#onProgress();
  }

  /** Returns the way back, which says whether anything had changed. */
  #useConfig(config: SocketConfig | undefined): () => boolean {
    const previous = this.#addresses.config;
    const restore = this.#addresses.useConfig(config);
    return () => {
      restore();
      for (const worker of this.#workers) worker.send({ type: 'connectConfig', connect: previous.connect });
      return !isDeepStrictEqual(config ?? previous, previous);
    };
  }

  /** It adds all of them or none. */
  async #addSlots(total: number, release: Release): Promise<void> {
    const first = this.#slots.length;
    for (let index = first; index < total; index++) {
      this.#slots.push(new Slot(index, release, this.#host));
      for (const tally of [this.#counters.restarts, this.#counters.stalls, this.#counters.cpuMs])
        tally.add(index, 0);
    }
    const added = this.#slots.slice(first);
    const starts = added.map((slot) => slot.tryWorker(release));
    try {
      const crashed = (await Promise.all(starts)).find(({ isLeaving }) => isLeaving);
      if (crashed) throw exitedError(crashed);
    } catch (error) {
      // A stop retires them itself, after its delay.
      if (!this.#stopping) this.#removeSlots(first, 'start');
      await Promise.allSettled(starts);
      throw error;
    }
    for (const slot of added) slot.commit('scale');
  }

  #removeSlots(remaining: number, reason: ExitReason): void {
    const removed = this.#slots.splice(remaining);
    for (const worker of this.#workers) if (worker.slot >= remaining) worker.retire(reason);
    for (const slot of removed) slot.close();
  }

  async #untilLeaversHaveClosed(): Promise<void> {
    await this.#workers.until(
      () => [...this.#workers].every(({ phase }) => phase !== 'retired'),
      CLOSE_WAIT_MS,
    );
  }

  async #stop(delayMs: number): Promise<void> {
    const workers = this.#workers;
    this.#outage?.stop();
    this.#outage = undefined;
    for (const worker of workers) worker.announceStop();
    const serving = this.#slots.flatMap((slot) => slot.close() ?? []);
    const isOver = (): boolean => this.#isHurried || serving.every(({ isLeaving }) => isLeaving);
    if (delayMs > 0) await workers.until(isOver, delayMs);
    const { drainTimeoutMs, stopTimeoutMs = drainTimeoutMs } = this.#host.settings;
    const limit = afterRunning(stopTimeoutMs, () => this.hurry());
    const count = await closePorts(this.#addresses, workers, () => this.#isHurried);
    if (count > 0) this.#host.notify({ kind: 'unserved', count });
    await workers.until(() => this.#isHurried || workers.size === 0);
    for (const worker of workers) worker.endDrain();
    await workers.until(() => workers.size === 0);
    limit.stop();
    this.#health?.stop();
  }

  #onPhase(worker: WorkerProcess, event: WorkerEvent | undefined): void {
    if (worker.phase === 'exited') this.#onExit(worker, event as WorkerEvent);
    else this.#workers.add(worker);
    // It is emitted later, so that a listener which throws or calls back finds nothing half done.
    if (event) queueMicrotask(() => this.emit('worker', event));
    this.#slots[worker.slot]?.review();
    this.#addresses.review(worker);
    this.#onProgress();
  }

  #onExit(
    worker: WorkerProcess,
    { pid, code = null, signal = null, reason = 'crash', forced = 0, error }: WorkerEvent,
  ): void {
    this.#workers.delete(worker);
    this.#counters.exits.add(reason);
    this.#counters.forced += forced;
    const slot = this.#slots[worker.slot];
    if (slot)
      slot.lastExit = {
        pid,
        code,
        signal,
        reason,
        ...(error && { error: error.message }),
        at: performance.now(),
      };
  }

  #onProgress(): void {
    for (const worker of this.#addresses.holders)
      if (worker.hasClosed && !this.#slots[worker.slot]?.remembers(worker)) this.#addresses.forget(worker);
    this.#outage?.review(isServing(this.#slots));
    this.#workers.changed();
  }
}

function checkCanSupervise({ steer }: SupervisorSettings): void {
  if (RUNTIME !== 'node')
    throw errors().refusal(
      'ENOTSUP',
      'fork',
      `the supervisor needs Node's own node:cluster, which ${RUNTIME_TITLE} only imitates`,
    );
  if (!supports('supervisor')) throw unsupported('fork', 'the supervisor');
  if (steer !== undefined && steer !== 'hash' && !supports('steering'))
    throw unsupported('setsockopt', `steering by '${steer}'`);
  if (!isClusterPrimary())
    throw errors().refusal('ENOTSUP', 'fork', 'a cluster worker cannot have workers of its own');
}

/**
 * Runs an unmodified program as several workers that share its ports, and resolves once each is ready. If one fails to
 * be, it rejects and leaves nothing running.
 */
export async function supervise(options: SuperviseOptions): Promise<Supervisor> {
  const supervisor = new Supervisor(checkSuperviseOptions(options));
  await supervisor.start();
  return supervisor;
}
