/** The supervisor's counters and status in Prometheus's text format. No label holds a pid, since each would start a series. */
import { boundAddressName } from '../protocol.js';
import type { Counters } from './counters.js';
import type { SupervisorStatus, WorkerStatus } from './events.js';

type Sample = readonly [labels: Readonly<Record<string, string | number>>, value: number];

/** These three are the only characters that the format escapes. */
const quoted = (value: string | number): string =>
  `"${String(value).replace(/[\\"]/g, '\\$&').replaceAll('\n', '\\n')}"`;

function family(name: string, help: string, samples: readonly Sample[]): string {
  const lines = samples.map(([labels, value]) => {
    const pairs = Object.entries(labels).map(([label, text]) => `${label}=${quoted(text)}`);
    return `sockwright_${name}${pairs.length > 0 ? `{${pairs.join(',')}}` : ''} ${value}\n`;
  });
  const type = name.endsWith('_total') ? 'counter' : 'gauge';
  return `# HELP sockwright_${name} ${help}\n# TYPE sockwright_${name} ${type}\n${lines.join('')}`;
}

const by = (label: string, counts: Iterable<readonly [string | number, number]>, scale = 1): Sample[] =>
  Array.from(counts, ([key, count]) => [{ [label]: key }, count / scale]);

const one = (value: number | boolean): Sample[] => [[{}, Number(value)]];

export function metricsText(counters: Counters, status: SupervisorStatus): string {
  const { workers, leaving, slots, addresses } = status;
  const ofWorkers = (read: (worker: WorkerStatus) => number | boolean): Sample[] =>
    workers.map((worker) => [{ slot: worker.slot }, Number(read(worker))]);
  const states = [...workers, ...leaving].map(({ state, standingBy }) => (standingBy ? 'standby' : state));
  const inState = ['starting', 'listening', 'closed', 'standby', 'draining'].map(
    (state) => [state, states.filter((each) => each === state).length] as const,
  );
  const classes = Array.from(counters.responses, ([digit, count]) => [`${digit}xx`, count] as const);
  return [
    family('responses_total', 'HTTP responses that the workers have sent.', by('class', classes)),
    family('reloads_total', 'Reloads that have ended.', by('result', counters.reloads)),
    family('worker_exits_total', 'Workers that have exited.', by('reason', counters.exits)),
    family(
      'forced_connections_total',
      'Connections that were ended before their work was done.',
      one(counters.forced),
    ),
    family(
      'accept_queue_drops_total',
      'Attempts to connect that a full queue has dropped.',
      by('address', counters.droppedConnections),
    ),
    family(
      'datagram_drops_total',
      'Datagrams that the kernel has dropped.',
      by('address', counters.droppedDatagrams),
    ),
    family(
      'worker_restarts_total',
      'Workers that were replaced after a crash, hang, signal or leak.',
      by('slot', counters.restarts),
    ),
    family('worker_stalls_total', 'Stalls of an event loop.', by('slot', counters.stalls)),
    family('worker_cpu_seconds_total', "CPU time of each slot's workers.", by('slot', counters.cpuMs, 1000)),
    family('serving', 'Whether any worker serves.', one(status.serving)),
    family(
      'slot_serving',
      'Whether the slot has a worker that serves.',
      slots.map(({ slot, serving }) => [{ slot }, Number(serving)]),
    ),
    family('workers', 'Workers in each state.', by('state', inState)),
    family(
      'worker_stalled',
      "Whether the worker's event loop is silent.",
      ofWorkers(({ stalled }) => stalled),
    ),
    family(
      'worker_event_loop_delay_seconds',
      "The longest delay of the worker's loop in 10 s.",
      ofWorkers(({ eventLoopDelayMs }) => eventLoopDelayMs / 1000),
    ),
    family(
      'worker_uptime_seconds',
      "The age of the worker's process.",
      ofWorkers(({ uptimeMs }) => uptimeMs / 1000),
    ),
    family(
      'worker_resident_memory_bytes',
      "The worker's resident memory.",
      ofWorkers(({ memoryBytes }) => memoryBytes),
    ),
    family(
      'worker_connections',
      "The worker's open connections.",
      ofWorkers(({ connections }) => connections),
    ),
    family(
      'worker_queued_connections',
      "Connections that wait in the slot's queues.",
      ofWorkers(({ queued }) => queued),
    ),
    family(
      'leaving_connections',
      'Open connections of the workers that drain or stand by.',
      one(leaving.reduce((sum, { connections }) => sum + connections, 0)),
    ),
    family(
      'worker_release_info',
      'The script that the worker runs.',
      workers.map(({ slot, release }) => [{ slot, release }, 1]),
    ),
    family(
      'address_info',
      'The TCP addresses that are open.',
      addresses.map((address) => [{ address: boundAddressName('tcp', address) }, 1]),
    ),
  ].join('');
}
