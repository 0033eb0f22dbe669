/** Every worker that has not exited, and waits on their states. */
import { afterRunning } from '../../../native/readiness/running-clock.js';
import type { WorkerProcess } from './worker-process.js';

export class Workers extends Set<WorkerProcess> {
  readonly #waits = new Set<() => void>();

  /** Resolves to true once `isMet`, which is asked after each change, or to false after `timeoutMs` of running time. */
  until(isMet: () => boolean, timeoutMs?: number): Promise<boolean> {
    return new Promise((resolve) => {
      const settle = (result: boolean): void => {
        this.#waits.delete(check);
        limit?.stop();
        resolve(result);
      };
      const check = (): void => {
        if (isMet()) settle(true);
      };
      const limit = timeoutMs === undefined ? undefined : afterRunning(timeoutMs, () => settle(false));
      this.#waits.add(check);
      check();
    });
  }

  changed(): void {
    this.#waits.forEach((check) => check());
  }
}
