/** A supervisor's status as a table that a person reads at a glance. */
import { showText } from '../../config/show-text.js';
import type { LastExit, SupervisorStatus, WorkerStatus } from '../../supervisor/primary/events.js';
import { paint, table } from '../output.js';
import { escapeControls } from '../wording.js';

const BAR_WIDTH = 12;
const UNITS = [
  ['d', 86_400],
  ['h', 3600],
  ['m', 60],
  ['s', 1],
] as const;

const safeText = (text: string): string => escapeControls(showText(text));

/** The two largest units, such as `3h 5m`. */
function duration(ms: number): string {
  let rest = Math.floor(ms / 1000);
  const parts = UNITS.flatMap(([unit, size]) => {
    const count = Math.floor(rest / size);
    rest -= count * size;
    return ms >= size * 1000 || size === 1 ? `${count}${unit}` : [];
  });
  return parts.slice(0, 2).join(' ');
}

function stateOf({ state, stalled, standingBy }: WorkerStatus): string {
  if (stalled) return paint('red', 'stalled');
  if (standingBy) return paint('yellow', 'standby');
  return paint(state === 'listening' ? 'green' : 'yellow', state);
}

/** Names each release by the first folder in which its path differs from the others, as `8` in `/srv/releases/8/app.js`. */
function releaseNames(releases: readonly string[]): string[] {
  const paths = releases.map((release) => release.split(/[\\/]/));
  const [first = []] = paths;
  const shared = Math.max(
    first.findIndex((part, index) => paths.some((path) => path[index] !== part)),
    0,
  );
  const namesUpTo = (end: number): string[] => paths.map((path) => path.slice(shared, end).join('/'));
  let end = shared + 1;
  while (new Set(namesUpTo(end)).size < paths.length && paths.some(({ length }) => end < length)) end++;
  return namesUpTo(end).map(safeText);
}

function exitLine(slot: number, { code, signal, reason, error, agoMs }: LastExit): string {
  const cause = error === undefined ? '' : `: ${escapeControls(error.split('\n', 1)[0] as string)}`;
  return `slot ${slot}: the last exit was ${signal ? `on ${signal}` : `with code ${code}`} (${reason}), ${duration(agoMs)} ago${cause}`;
}

export function statusTable({ serving, slots, workers, leaving }: SupervisorStatus): string[] {
  const all = [...workers, ...leaving];
  const releases = [...new Set(all.map(({ release }) => release))];
  const names = releases.length > 1 ? releaseNames(releases) : undefined;
  const addresses = [...new Set(all.flatMap(({ listeners }) => listeners))];
  const most = Math.max(...all.map(({ connections }) => connections));
  // One cell is one connection, until the fullest worker has more than fit.
  const bar = ({ connections }: WorkerStatus): string =>
    String(connections).padStart(String(most).length) +
    ` ${'█'.repeat(Math.ceil((connections * BAR_WIDTH) / Math.max(most, BAR_WIDTH)))}`;
  const columns: [title: string, cell: (worker: WorkerStatus) => string | number | undefined][] = [
    ['slot', ({ slot }) => slot],
    ['pid', ({ pid }) => pid],
    ['state', stateOf],
    ['release', ({ release }) => names?.[releases.indexOf(release)]],
    ['uptime', ({ uptimeMs }) => duration(uptimeMs)],
    ['restarts', ({ restarts }) => restarts],
    ['memory', ({ memoryBytes }) => `${Math.round(memoryBytes / 2 ** 20)} MiB`],
    ['delay', ({ eventLoopDelayMs }) => `${eventLoopDelayMs} ms`],
    // These two are rare, and the table is wide.
    ['5xx', ({ serverErrors }) => serverErrors || undefined],
    ['dropped', ({ dropped }) => dropped || undefined],
    ['queued', ({ queued }) => queued],
    ['connections', bar],
  ];
  const shown = columns.filter(
    ([title, cell]) =>
      title === 'restarts' ||
      title === 'state' ||
      title === 'slot' ||
      all.some((worker) => cell(worker) !== undefined),
  );
  const rowOf = (worker: WorkerStatus): string[] => shown.map(([, cell]) => String(cell(worker) ?? 0));
  const bySlot = new Map(workers.map((worker) => [worker.slot, worker]));
  const rows = slots.map(({ slot, restarts }) => {
    const [worker, vacant] = [
      bySlot.get(slot),
      { slot, state: paint('red', 'down'), restarts } as Record<string, string | number>,
    ];
    return worker ? rowOf(worker) : shown.map(([title]) => String(vacant[title] ?? ''));
  });
  const facts = [
    ...releases.map((release, index) => [names ? `release ${names[index]}` : 'release', safeText(release)]),
    ...(serving && addresses.length > 0 ? [['serving', addresses.map(safeText).join(', ')]] : []),
  ];
  const nameWidth = Math.max(...facts.map(([name = '']) => name.length));
  const exits = slots.flatMap(({ slot, lastExit }) => (lastExit ? exitLine(slot, lastExit) : []));
  return [
    ...(serving ? [] : [paint('red', 'No worker is serving.')]),
    // A table would wrap a long path, which could then not be copied.
    ...facts.map(([name = '', text]) => `${paint('bold', name.padEnd(nameWidth))}  ${text}`),
    '',
    ...table([shown.map(([title]) => paint('bold', title)), ...rows, ...leaving.map(rowOf)]),
    ...(exits.length > 0 ? ['', ...exits] : []),
  ];
}
