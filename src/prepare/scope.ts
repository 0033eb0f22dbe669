/** Scopes, which find the sockets that other code opens. Node's prototypes are wrapped only while one needs that. */
import { checkNetInternals } from '../../native/node/hooks/methods.js';
import { holdConnectHook } from './connect-call.js';
import {
  openScopes,
  type Plans,
  type ScopeState,
  stopFollowing,
  withAsynchronous,
  withSynchronous,
} from '../sockets/open/scopes.js';

let openCount = 0;

export class Scope implements ScopeState {
  readonly plans: Plans;
  readonly parent: ScopeState | undefined = openScopes()[0];
  isOpen = true;
  hasCaughtSocket = false;
  readonly #letGo: () => void;

  /** Opens it. Throws `ENOTSUP` on a runtime whose sockets cannot be caught. */
  constructor(plans: Plans) {
    checkNetInternals('socket');
    this.plans = plans;
    openCount++;
    this.#letGo = holdConnectHook();
  }

  /** Covers `work`, and whatever it starts, until the scope is closed. */
  run<T>(work: () => T): T {
    return withAsynchronous(this, work);
  }

  /** Covers only the call itself, which spares Node 20 and 22 the cost of turning async hooks on. */
  runSynchronously<T>(work: () => T): T {
    return withSynchronous(this, work);
  }

  close(): void {
    if (!this.isOpen) return;
    this.isOpen = false;
    this.#letGo();
    if (--openCount === 0) stopFollowing();
  }
}
