/** What a supervisor runs at one moment, as plain data. */
import type { AddressInfo } from 'node:net';
import type { SocketAddress } from '../../../platforms/base/socket.js';
import { boundAddressName, type Listener } from '../protocol.js';
import type { Addresses } from './addresses/addresses.js';
import type { SlotStatus, SupervisorStatus, WorkerStatus } from './events.js';
import type { Slot } from './slot.js';
import type { WorkerProcess } from './worker-process.js';

const workersOf = (slots: readonly Slot[]): WorkerProcess[] => slots.flatMap(({ worker }) => worker ?? []);

/** The one answer to "is it serving?". The exit code of `status`, the log, scaling, `giveUpMs` and the metrics all use it. */
export const isServing = (slots: readonly Slot[]): boolean => slots.some((slot) => slot.isServing);

const unheldListenersOf = (slots: readonly Slot[]): Listener[] =>
  workersOf(slots).flatMap(({ listeners }) =>
    [...listeners.values()].filter(({ holder, isIncidental }) => holder !== 'supervisor' && !isIncidental),
  );

/** Each address that is served, of any kind, by the name that it is bound to. */
export function addressNamesOf(slots: readonly Slot[], addresses: Addresses): string[] {
  const held = addresses.all.flatMap(({ sockets }) =>
    sockets.addresses.map((address: SocketAddress) => boundAddressName(sockets.kind, address)),
  );
  return [...new Set([...held, ...unheldListenersOf(slots).map(({ name }) => name)])];
}

function slotStatus({ index, isServing: serving, restarts, lastExit }: Slot): SlotStatus {
  if (!lastExit) return { slot: index, serving, restarts };
  const { at, ...exit } = lastExit;
  return { slot: index, serving, restarts, lastExit: { ...exit, agoMs: Math.round(performance.now() - at) } };
}

export function statusOf(
  slots: readonly Slot[],
  all: Iterable<WorkerProcess>,
  addresses: Addresses,
): SupervisorStatus {
  addresses.countDrops('all');
  function workerStatus(worker: WorkerProcess): WorkerStatus {
    const { slot, pid, state, memoryBytes, pulse, vitals } = worker;
    return {
      slot,
      pid,
      state,
      stalled: pulse.isStalled,
      standingBy: worker.phase === 'standby',
      release: worker.release.script,
      uptimeMs: Math.round(performance.now() - worker.startedAt),
      restarts: slots[slot]?.restarts ?? 0,
      memoryBytes,
      cpuMs: Math.round(vitals.cpuMs),
      eventLoopDelayMs: Math.round(Math.max(vitals.eventLoopDelayMs, pulse.silentMs)),
      connections: vitals.connections,
      responses: vitals.responses,
      serverErrors: vitals.serverErrors,
      ...addresses.queuesOf(worker),
      listeners: worker.addressNames,
    };
  }
  const held = addresses.all.flatMap(({ sockets }) =>
    sockets.kind === 'tcp' ? (sockets.addresses as AddressInfo[]) : [],
  );
  const open = [...held, ...unheldListenersOf(slots).flatMap(({ address }) => address ?? [])];
  return {
    serving: isServing(slots),
    slots: slots.map(slotStatus),
    workers: workersOf(slots).map(workerStatus),
    leaving: [...all].filter(({ isLeaving, phase }) => isLeaving || phase === 'standby').map(workerStatus),
    addresses: [
      ...new Map(open.map((address) => [boundAddressName('tcp', address), { ...address }])).values(),
    ],
  };
}
