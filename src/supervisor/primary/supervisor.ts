import { EventEmitter } from 'node:events';
import type { AddressInfo } from 'node:net';
import { isClusterPrimary } from '../../../native/node/cluster/primary.js';
import { afterRunning } from '../../../native/readiness/running-clock.js';
import { RUNTIME, RUNTIME_TITLE } from '../../../native/runtime.js';
import { errors, unsupported } from '../../../native/system.js';
import { checkKeys } from '../../../platforms/base/arguments.js';
import { supports } from '../../capabilities/supports.js';
import { checkConfig, type SocketConfig } from '../../config/resolve.js';
import type { OwnedFd } from '../../sockets/owned-fd.js';
import { boundAddressName, type Listener } from '../protocol.js';
import { TaskQueue } from '../task-queue.js';
import { Addresses } from './addresses/addresses.js';
import { closePorts } from './addresses/close-ports.js';
import type { ExitReason, StallEvent, SupervisorStatus, WorkerEvent, WorkerStatus } from './events.js';
import { exitedError, stoppedError } from './failures.js';
import { watchHealth } from './health.js';
import { currentRelease, type Release } from './release.js';
import { rollOut } from './rollout.js';
import {
  checkSuperviseOptions,
  checkWorkerCount,
  type SuperviseOptions,
  type SupervisorSettings,
} from './settings.js';
import { Slot } from './slot.js';
import type { WorkerProcess } from './worker-process.js';
import type { StartHost } from './worker-start.js';
import { Workers } from './workers.js';

/** What a reload changes besides the workers. */
export interface ReloadOptions {
  /** Replaces the config. If the reload fails, the old one is back in force. */
  readonly config?: SocketConfig | undefined;
}

/** How long a worker that was told to leave is given to close its listeners, before it is taken to be stalled. */
const CLOSE_WAIT_MS = 1000;

/**
 * Runs the workers of one program on shared addresses. It emits `'worker'` at each change of a worker's state, and
 * `'stall'` when a worker is found silent while something waits for it.
 */
export class Supervisor extends EventEmitter<{ worker: [WorkerEvent]; stall: [StallEvent] }> {
  readonly #workers = new Workers();
  readonly #slots: Slot[] = [];
  readonly #operations = new TaskQueue();
  readonly #addresses: Addresses;
  readonly #host: StartHost;
  /** It is called when a worker has opened a listener. @internal */
  onListening: (() => void) | undefined;
  /** It is called when a worker is slow to become ready, with the end of a sentence that says why. @internal */
  onSlowStart: ((slot: number, pid: number, lack: string) => void) | undefined;
  /** It is called when a worker does not keep the connections that are moved to it. @internal */
  onBalancingStopped: ((address: string, slot: number, pid: number) => void) | undefined;
  /** How many connections a stop found queued, with no worker to take them. @internal */
  unserved = 0;
  #isHurried = false;
  #stopWatchingHealth: (() => void) | undefined;
  #stopping: Promise<void> | undefined;

  /** @internal */
  constructor(settings: SupervisorSettings, inherited: readonly OwnedFd[] = []) {
    super();
    const { config, steer, workers, stallMs } = settings;
    this.#host = {
      settings,
      config: () => this.#addresses.config,
      workers: this.#workers,
      onMessage: (worker, message) => {
        this.#addresses.onMessage(worker, message);
        if (message.type === 'report' && message.report.opened.some(({ isIncidental }) => !isIncidental))
          this.onListening?.();
      },
      onPhase: (worker, event) => this.#onPhase(worker, event),
      onProgress: () => this.#onProgress(),
      onSlowStart: ({ slot, pid }, lack) => this.onSlowStart?.(slot, pid, lack),
      onStall: ({ slot, pid }) => queueMicrotask(() => this.emit('stall', { slot, pid })),
    };
    // Where the kernel cannot steer, no address has a socket for each slot, and the default does nothing.
    const spread = { by: steer ?? 'load', slots: workers };
    this.#addresses = new Addresses({
      config,
      spread,
      inherited,
      stallMs,
      onBalancingStopped: (address, { slot, pid }) => this.onBalancingStopped?.(address, slot, pid),
    });
  }

  /** @internal */
  get size(): number {
    return this.#slots.length;
  }

  /** Each address that is served, of any kind, by the name that it is bound to. @internal */
  get addressNames(): string[] {
    const held = this.#addresses.all.map(({ sockets }) => boundAddressName(sockets.kind, sockets.address));
    return [...new Set([...held, ...this.#unheldListeners.map(({ name }) => name)])];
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
        throw error;
      }
      if (this.#stopping) return;
      this.#stopWatchingHealth = watchHealth({
        ...this.#host,
        isStopping: () => this.#stopping !== undefined,
        slotOf: ({ slot }) => this.#slots[slot],
        inTurn: (task) => this.#inTurn(task),
      });
    });
  }

  /**
   * Replaces the workers one at a time, and resolves once only new ones accept; the old may still be draining. If a
   * successor fails to start, or exits before the reload is over, this rejects and the rest keep serving. With
   * `minUptimeMs`, all the old workers then serve again.
   */
  async reload(options: ReloadOptions = {}): Promise<void> {
    const given = checkKeys(options, 'options', ['config']);
    return this.reloadWith(given.config === undefined ? undefined : checkConfig(given.config));
  }

  /** `onTrial` is called once every successor serves, if they then have to last `minUptimeMs`. @internal */
  reloadWith(config: SocketConfig | undefined, onTrial?: () => void): Promise<void> {
    return this.#inTurn(async () => {
      const restoreConfig = this.#addresses.useConfig(config);
      try {
        await rollOut(this.#slots, {
          ...this.#host,
          isStopping: () => this.#stopping !== undefined,
          untilLeaversHaveClosed: () => this.#untilLeaversHaveClosed(CLOSE_WAIT_MS),
          onTrial,
        });
      } catch (error) {
        restoreConfig();
        const { connect } = this.#addresses.config;
        for (const worker of this.#workers) worker.send({ type: 'connectConfig', connect });
        throw error;
      }
    });
  }

  /**
   * Adds or removes workers, at the highest slots. New ones run the release that is being served. If one of them fails,
   * this rejects and the count stays as it was.
   */
  async scale(workers: number): Promise<void> {
    checkWorkerCount(workers);
    return this.#inTurn(async () => {
      // A reload that failed part of the way has not reached the last slot.
      if (workers > this.#slots.length) await this.#addSlots(workers, (this.#slots.at(-1) as Slot).release);
      this.#addresses.spreadOver(workers);
      this.#removeSlots(workers, 'scale');
      await this.#untilLeaversHaveClosed(CLOSE_WAIT_MS);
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
    const held = this.#addresses.all.flatMap(({ sockets }) =>
      sockets.kind === 'tcp' ? (sockets.address as AddressInfo) : [],
    );
    const all = [...held, ...this.#unheldListeners.flatMap(({ address }) => address ?? [])];
    return {
      workers: this.#slotWorkers.map((worker) => this.#statusOf(worker)),
      leaving: [...this.#workers]
        .filter(({ isLeaving, phase }) => isLeaving || phase === 'standby')
        .map((worker) => this.#statusOf(worker)),
      addresses: [
        ...new Map(all.map((address) => [boundAddressName('tcp', address), { ...address }])).values(),
      ],
    };
  }

  get #slotWorkers(): WorkerProcess[] {
    return this.#slots.flatMap(({ worker }) => worker ?? []);
  }

  get #unheldListeners(): Listener[] {
    return this.#slotWorkers.flatMap(({ listeners }) =>
      [...listeners.values()].filter(({ holder, isIncidental }) => holder !== 'supervisor' && !isIncidental),
    );
  }

  #statusOf(worker: WorkerProcess): WorkerStatus {
    const { slot, pid, state, memoryBytes, connections } = worker;
    return {
      slot,
      pid,
      state,
      stalled: worker.pulse.isStalled,
      standingBy: worker.phase === 'standby',
      release: worker.release.script,
      uptimeMs: Math.round(performance.now() - worker.startedAt),
      restarts: this.#slots[slot]?.restarts ?? 0,
      memoryBytes,
      connections,
      queued: this.#addresses.queuedFor(worker),
      listeners: worker.addressNames,
    };
  }

  #inTurn(operation: () => Promise<void>): Promise<void> {
    return this.#operations.add(() => {
      if (this.#stopping) throw stoppedError();
      return operation();
    });
  }

  /** It adds all of them or none. */
  async #addSlots(total: number, release: Release): Promise<void> {
    const first = this.#slots.length;
    while (this.#slots.length < total) this.#slots.push(new Slot(this.#slots.length, this.#host));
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

  async #untilLeaversHaveClosed(timeoutMs: number): Promise<void> {
    await this.#workers.until(() => [...this.#workers].every(({ phase }) => phase !== 'retired'), timeoutMs);
  }

  async #stop(delayMs: number): Promise<void> {
    const workers = this.#workers;
    for (const worker of workers) worker.announceStop();
    const serving = this.#slots.flatMap((slot) => slot.close() ?? []);
    const isOver = (): boolean => this.#isHurried || serving.every(({ isLeaving }) => isLeaving);
    if (delayMs > 0) await workers.until(isOver, delayMs);
    const { drainTimeoutMs, stopTimeoutMs = drainTimeoutMs } = this.#host.settings;
    const limit = afterRunning(stopTimeoutMs, () => this.hurry());
    this.unserved = await closePorts(this.#addresses, workers, () => this.#isHurried);
    await workers.until(() => this.#isHurried || workers.size === 0);
    for (const worker of workers) worker.endDrain();
    await workers.until(() => workers.size === 0);
    limit.stop();
    this.#stopWatchingHealth?.();
  }

  #onPhase(worker: WorkerProcess, event: WorkerEvent | undefined): void {
    if (worker.phase === 'exited') this.#workers.delete(worker);
    else this.#workers.add(worker);
    // It is emitted later, so that a listener which throws or calls back finds nothing half done.
    if (event) queueMicrotask(() => this.emit('worker', event));
    this.#slots[worker.slot]?.review();
    this.#addresses.review(worker);
    this.#onProgress();
  }

  #onProgress(): void {
    for (const worker of this.#addresses.holders)
      if (worker.hasClosed && !this.#slots[worker.slot]?.remembers(worker)) this.#addresses.forget(worker);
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
