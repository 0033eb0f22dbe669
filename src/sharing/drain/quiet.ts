/** Waits for a socket whose work does not show in its connections, until it has gone quiet. */
import { RunningClock, stepFor } from '../../../native/readiness/running-clock.js';
import type { Draining } from './draining.js';
import { quietLimitMs, USUAL_IDLE_MS } from './patience.js';

export interface QuietDraining extends Draining {
  /** Whether it may still have work, although it has no connection to show for that. */
  readonly isBusy: boolean;
}

/** Gives a count that grows with each sign of life, or `undefined` once there is nothing more to wait for. */
type Activity = () => number | undefined;

/** For a UDP socket that receives nothing more, and may yet send its last answers. */
export function drainUntilQuiet(
  activity: Activity,
  idleTimeoutMs: number | undefined,
): QuietDraining & { readonly quietMs: number } {
  let finish!: () => void;
  let [count, since] = [activity(), 0];
  const draining = {
    isBusy: true,
    quietMs: 0,
    open: 0,
    lasting: 0,
    forced: 0,
    done: new Promise<void>((resolve) => (finish = resolve)),
    force(): void {
      clock.stop();
      draining.isBusy = false;
      finish();
    },
  };
  const stepMs = stepFor(idleTimeoutMs ?? USUAL_IDLE_MS);
  const clock = new RunningClock(stepMs, (ms) => {
    const latest = activity();
    if (latest !== count) [count, since] = [latest, ms];
    draining.quietMs = ms - since;
    if (latest === undefined || draining.quietMs >= quietLimitMs('socket', idleTimeoutMs)) draining.force();
    return stepMs;
  });
  return draining;
}

/** For a listener that has no successor, so that it has to go on listening. `drain` is called once it is quiet. */
export function drainOnceQuiet(
  activity: Activity,
  idleTimeoutMs: number | undefined,
  countConnections: () => number,
  drain: () => Draining,
): QuietDraining {
  const wait = drainUntilQuiet(activity, idleTimeoutMs);
  let draining: Draining | undefined;
  return {
    done: wait.done.then(() => (draining ??= drain()).done),
    get isBusy(): boolean {
      return wait.isBusy && wait.quietMs < USUAL_IDLE_MS;
    },
    get open(): number {
      return draining?.open ?? countConnections();
    },
    get lasting(): number {
      return draining?.lasting ?? 0;
    },
    get forced(): number {
      return draining?.forced ?? 0;
    },
    force(isAbrupt): void {
      wait.force();
      (draining ??= drain()).force(isAbrupt);
    },
  };
}
