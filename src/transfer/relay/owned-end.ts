import type { OwnedFd } from '../../sockets/owned-fd.js';
import { type Waits, watchOwned } from '../../sockets/waits.js';
import { DescriptorEnd } from './descriptor-end.js';
import { type EndListener, resetOnClose } from './end.js';

/** An `OwnedSocket`. */
export class OwnedEnd extends DescriptorEnd {
  readonly #owned: OwnedFd;
  #earlierSends: Waits | undefined;
  #isLeaving = false;

  constructor(owned: OwnedFd, listener: EndListener) {
    super(listener);
    this.#owned = owned;
  }

  get isCutByDrain(): boolean {
    const { role } = this.#owned;
    return role.name === 'connection' && role.accepted?.isCut === true;
  }

  start(): undefined {
    const owned = this.#owned;
    owned.borrow('relay');
    owned.setTenant(this);
    if (!owned.connecting) return void this.#open();
    owned.connecting
      .then(() => {
        if (owned.tenant !== this) return;
        this.#open();
        this.listener.onReady(this, false, true);
      })
      .catch((error: unknown) => this.listener.onFailure(this, error));
  }

  override onClosing(): void {
    // Its user is closing it, or has asked for it back open.
    this.#isLeaving = true;
    super.onClosing();
  }

  giveBack(): void {
    this.stopWatching();
    this.#owned.reclaim();
  }

  close(withReset: boolean): void {
    const owned = this.#owned;
    owned.setTenant(undefined);
    // The close rejects it, and the relay's own rejection has said all there is to say.
    owned.connecting?.catch(() => undefined);
    this.stopWatching();
    if (this.#isLeaving) return;
    if (withReset) resetOnClose(() => owned.borrow('close'));
    owned.close();
  }

  protected get drivesFlush(): boolean {
    return true;
  }

  protected isFlushed(): boolean {
    if (this.#earlierSends?.flushSends()) this.#earlierSends = undefined;
    return !this.#earlierSends;
  }

  #open(): void {
    const owned = this.#owned;
    this.#earlierSends = owned.surrenderWaits();
    this.open(owned.borrow('relay'), watchOwned, owned.isRefed);
  }
}
