/** One worker's listener on an address that the supervisor holds. */
import type { WorkerProcess } from '../worker-process.js';
import type { Member } from './balancer.js';

export class Hold implements Member {
  readonly worker: WorkerProcess;
  /** The worker's number for the listener. */
  readonly id: number;
  /** False between the grant and the worker's report. */
  isListening = false;
  /** The sockets that have been lent to it, by their index. */
  readonly loans = new Map<number, 'sent' | 'confirmed'>();
  /** Nothing is lent to it before this moment, since the last socket did not arrive. */
  retryAt = 0;

  constructor(worker: WorkerProcess, id: number) {
    this.worker = worker;
    this.id = id;
  }

  get slot(): number {
    return this.worker.slot;
  }

  get isStalled(): boolean {
    return this.worker.pulse.isHoldingUp;
  }

  shed(count: number): void {
    this.worker.send({ type: 'shed', id: this.id, count });
  }

  /** Whether the worker could take from the address. */
  get isOpen(): boolean {
    return this.isListening && !this.worker.isLeaving;
  }
}
