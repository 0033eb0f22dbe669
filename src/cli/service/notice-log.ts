/** Logs what a supervisor notices. What can happen many times a second is logged at once, and then summed up at intervals. */
import { showText } from '../../config/show-text.js';
import type { Notice } from '../../supervisor/primary/notices.js';
import { SLOW_START_MS } from '../../supervisor/primary/worker-start.js';
import { counted, seconds } from '../wording.js';
import type { Log } from './log.js';

const INTERVAL_MS = 10_000;

type Of<Kind> = Extract<Notice, { kind: Kind }>;

/** Passes the first of a key's notices on at once, and those that follow in a batch after each interval. */
class Batches<T> {
  readonly #held = new Map<unknown, T[]>();
  readonly #report: (batch: T[], isFirst: boolean) => void;

  constructor(report: (batch: T[], isFirst: boolean) => void) {
    this.#report = report;
  }

  /** Returns whether it was passed on at once. */
  add(key: unknown, notice: T): boolean {
    if (this.#held.get(key)?.push(notice)) return false;
    this.#pass(key, [notice], true);
    return true;
  }

  #pass(key: unknown, batch: T[], isFirst: boolean): void {
    if (batch.length === 0) return void this.#held.delete(key);
    this.#report(batch, isFirst);
    this.#held.set(key, []);
    setTimeout(() => this.#pass(key, this.#held.get(key) ?? [], false), INTERVAL_MS).unref();
  }
}

const titleOf = ({ slot, pid }: { readonly slot: number; readonly pid: number }): string =>
  `worker ${slot} (pid ${pid})`;
const roughly = (ms: number): string => seconds(Math.round(ms / 100) * 100);

function dropsLine(batch: readonly Of<'dropped'>[]): [string, number] {
  const count = batch.reduce((sum, each) => sum + each.count, 0);
  const { address, backlog } = batch.at(-1) as Of<'dropped'>;
  const line =
    backlog === undefined
      ? `the kernel dropped ${counted(count, 'datagram')} for ${showText(address)}; add workers, or raise receiveBufferSize and net.core.rmem_max`
      : `the kernel dropped ${counted(count, 'attempt')} to connect to ${showText(address)}, whose accept queue overflowed; ` +
        `add workers, or raise the program's backlog above ${backlog}, and net.core.somaxconn with it`;
  return [line, count];
}

/** Returns what to call with each notice. */
export function noticeLogger(log: Pick<Log, 'info' | 'warn' | 'error'>): (notice: Notice) => void {
  const drops = new Batches<Of<'dropped'>>((batch) => {
    const [line, dropped] = dropsLine(batch);
    log.warn(line, { event: 'dropped', address: batch[0]?.address, dropped });
  });
  const stalls = new Batches<Of<'stall'>>((batch, isFirst) => {
    const [{ slot, pid, isOver }] = batch as [Of<'stall'>];
    const ms = Math.round(Math.max(...batch.map((each) => each.ms)));
    const what = !isFirst
      ? `stalled ${counted(batch.length, 'more time')} in ${seconds(INTERVAL_MS)}, for up to ${roughly(ms)}`
      : isOver
        ? `stalled: its event loop was blocked for ${roughly(ms)}`
        : `stalled: its event loop has not answered for ${roughly(ms)}`;
    log.warn(`${titleOf({ slot, pid })} ${what}`, { event: 'stall', slot, pid, stalls: batch.length, ms });
  });
  /** For each slot, the stall that is going on, and whether the log has told of it. */
  const ongoing = new Map<
    number,
    { readonly pid: number; readonly isLogged: boolean; readonly notice: { ms: number } }
  >();

  function onStall(notice: Of<'stall'>): void {
    const { slot, pid, ms, isOver } = notice;
    const known = ongoing.get(slot);
    ongoing.delete(slot);
    if (isOver && known?.pid === pid) {
      known.notice.ms = ms;
      if (known.isLogged)
        log.warn(`${titleOf(notice)} answers again, after a stall of ${roughly(ms)}`, {
          event: 'stall-over',
          slot,
          pid,
          ms: Math.round(ms),
        });
      return;
    }
    const own = { ...notice };
    const isLogged = stalls.add(pid, own);
    if (!isOver) ongoing.set(slot, { pid, isLogged, notice: own });
  }

  return (notice) => {
    const { kind: event, ...fields } = notice;
    switch (notice.kind) {
      case 'slow-start':
        return log.info(`${titleOf(notice)} ${notice.lack} after ${seconds(SLOW_START_MS)}`, {
          event,
          slot: notice.slot,
          pid: notice.pid,
        });
      case 'balancing-stopped':
        return log.warn(
          `${titleOf(notice)} does not keep the connections that are moved to it, so none is moved on ` +
            `${showText(notice.address)} until it gains some by itself or is replaced`,
          { event, ...fields },
        );
      case 'stall':
        return onStall(notice);
      case 'dropped':
        return void drops.add(notice.address, notice);
      case 'turning-away':
        return log.error(
          `restarts keep failing, so the clients of ${showText(notice.address)} are turned away`,
          { event, ...fields },
        );
      case 'not-serving':
        return log.error('no worker is serving', { event });
      case 'serving-again':
        return log.info(`serving again, after ${roughly(notice.outageMs)} without a worker`, {
          event,
          ...fields,
        });
      case 'unserved':
        return log.warn(
          `${counted(notice.count, 'connection')} still waited for a worker, and had to be reset`,
          { event, unserved: notice.count },
        );
    }
  };
}
