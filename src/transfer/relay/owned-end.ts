import type { Descriptor } from '../../sockets/descriptor.js';
import { type Waits, watchOwned } from '../../sockets/waits.js';
import { DescriptorEnd } from './descriptor-end.js';
import { type EndListener, resetOnClose } from './end.js';

/** An `OwnedSocket`. */
export class OwnedEnd extends DescriptorEnd {
  readonly #descriptor: Descriptor;
  #earlierSends: Waits | undefined;
  #isLeaving = false;

  constructor(descriptor: Descriptor, listener: EndListener) {
    super(listener);
    this.#descriptor = descriptor;
  }

  start(): undefined {
    const descriptor = this.#descriptor;
    descriptor.view('relay');
    descriptor.tenant = this;
    if (!descriptor.connecting) return void this.#open();
    descriptor.connecting
      .then(() => {
        if (descriptor.tenant !== this) return;
        this.#open();
        this.listener.onReady(this, false, true);
      })
      .catch((error: unknown) => this.listener.onFailure(error));
  }

  override onClosing(): void {
    // Its user is closing it, or has asked for it back open.
    this.#isLeaving = true;
    super.onClosing();
  }

  close(withReset: boolean): void {
    const descriptor = this.#descriptor;
    descriptor.tenant = undefined;
    // The close rejects it, and the relay's own rejection has said all there is to say.
    descriptor.connecting?.catch(() => undefined);
    this.stopWatching(!this.#isLeaving);
    if (this.#isLeaving) return;
    if (withReset) resetOnClose(() => descriptor.view('close'));
    descriptor.close();
  }

  protected get drivesFlush(): boolean {
    return true;
  }

  protected isFlushed(): boolean {
    if (this.#earlierSends?.flushSends()) this.#earlierSends = undefined;
    return !this.#earlierSends;
  }

  #open(): void {
    const descriptor = this.#descriptor;
    this.#earlierSends = descriptor.surrenderWaits();
    this.open(descriptor.view('relay'), watchOwned, descriptor.isRefed);
  }
}
