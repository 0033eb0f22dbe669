/** Finds the sockets on which something is waiting. It works alike for connections and datagrams, and sleeps while nothing comes. */
import type { Watch } from '../../../../native/kernel.js';
import { afterNextPoll } from '../../../../native/readiness/timers.js';
import { kernel } from '../../../../native/system.js';
import type { OwnedFd } from '../../../sockets/owned-fd.js';

/** The kernel has no event for "something is still waiting", so a busy socket is looked at this often. */
const CHECK_EVERY_MS = 10;
/** After this many looks that find nothing, a socket is left to wake the watcher by itself. */
const QUIET_CHECKS = 5;

interface Queue {
  readonly socket: OwnedFd;
  readonly watch: Watch | undefined;
  quietChecks: number;
  hasFired: boolean;
}

/** A watch that is armed before this has fired after it if its socket is readable. */
const untilPolled = (): Promise<void> => new Promise((resolve) => afterNextPoll(resolve));

export class QueueWatcher {
  readonly #all = new Set<Queue>();
  readonly #busy = new Set<Queue>();
  #timer: NodeJS.Timeout | undefined;

  /** Calls `onWaiting` again and again while something waits. The returned function must come before the socket's close. */
  watch(socket: OwnedFd, onWaiting: () => void): () => void {
    const watch = kernel().watch?.(socket.borrow('poll').fd, () => {
      watch?.want(false, false);
      queue.hasFired = true;
      queue.quietChecks = 0;
      this.#busy.add(queue);
      this.#checkAfterDelay();
      // The immediate comes after the loop has read its channels: if this process was held up, answers are waiting there.
      setImmediate(() => this.#all.has(queue) && onWaiting());
    });
    const queue: Queue = { socket, watch, quietChecks: 0, hasFired: false };
    watch?.setRef(false);
    watch?.want(true, false);
    this.#all.add(queue);
    return () => {
      watch?.close();
      this.#all.delete(queue);
      this.#busy.delete(queue);
    };
  }

  /** The sockets on which something waits at this moment. */
  async waiting(): Promise<OwnedFd[]> {
    this.#arm();
    await untilPolled();
    return [...this.#busy].filter(({ hasFired }) => hasFired).map(({ socket }) => socket);
  }

  #arm(): void {
    for (const queue of this.#busy) {
      queue.hasFired = false;
      queue.watch?.want(true, false);
    }
  }

  #checkAfterDelay(): void {
    if (!this.#timer) this.#timer = setTimeout(() => void this.#check(), CHECK_EVERY_MS).unref();
  }

  async #check(): Promise<void> {
    this.#arm();
    await untilPolled();
    for (const queue of this.#busy) {
      if (queue.hasFired) continue;
      if (++queue.quietChecks < QUIET_CHECKS) queue.watch?.want(false, false);
      else this.#busy.delete(queue);
    }
    this.#timer = undefined;
    if (this.#busy.size > 0) this.#checkAfterDelay();
  }
}
