/** Waits for a UDP socket that receives nothing more to send its last answers. */
import { RunningClock, stepFor } from '../../../native/readiness/running-clock.js';
import type { Draining } from './draining.js';
import { quietLimitMs, USUAL_IDLE_MS } from './patience.js';

/** A UDP socket has no connections, so it tells apart whether it may still have answers to send. */
export interface DatagramDraining extends Draining {
  readonly isSending: boolean;
}

/** It is over once `sendCount` has not grown for long enough. `undefined` says that the socket is closed. */
export function drainDatagrams(
  sendCount: () => number | undefined,
  idleTimeoutMs: number | undefined,
): DatagramDraining {
  let finish!: () => void;
  let [count, since] = [sendCount(), 0];
  const draining = {
    isSending: true,
    open: 0,
    lasting: 0,
    forced: 0,
    done: new Promise<void>((resolve) => (finish = resolve)),
    force(): void {
      clock.stop();
      draining.isSending = false;
      finish();
    },
  };
  const stepMs = stepFor(idleTimeoutMs ?? USUAL_IDLE_MS);
  const clock = new RunningClock(stepMs, (ms) => {
    const latest = sendCount();
    if (latest !== count) [count, since] = [latest, ms];
    if (latest === undefined || ms - since >= quietLimitMs('datagrams', idleTimeoutMs)) draining.force();
    return stepMs;
  });
  return draining;
}
