/** Options for every TCP socket of the thread. They need no context, so they also reach a pool that grows in a handler. */
import { sharedListenerHook } from '../../native/node/hooks/listen-steps.js';
import { checkNetInternals } from '../../native/node/hooks/methods.js';
import { checkConfig, type SocketConfig } from '../config/resolve.js';
import { addDefaults, defaultPlans, type Defaults } from '../sockets/open/defaults.js';
import { holdConnectHook } from './connect-call.js';
import { bindOnto, placePlan } from './listener-socket.js';
import { holdListenHook } from './listeners.js';

const holdSharedListenerHook = sharedListenerHook((handle, request) => {
  const plan = request.port === undefined ? undefined : defaultPlans('listen')?.on(request.port);
  if (plan) bindOnto(handle, placePlan(plan, request));
  return plan !== undefined;
});

/** Keeps the defaults in force, and the hooks that they need in place, until the returned function is called. */
export function holdDefaults(defaults: Defaults): () => void {
  checkNetInternals('socket');
  const releases = [addDefaults(defaults), holdConnectHook(), holdListenHook(), holdSharedListenerHook()];
  return () => releases.splice(0).forEach((release) => release());
}

/**
 * Gives the config's options to every TCP socket that this thread opens from now on, whichever library opens it: the
 * top-level layers to listeners, and those under `connect` to outgoing connections. They win over Node's own setters,
 * and yield to scopes, `prepare`, builders and `setOption`. A later call wins over an earlier one, option by option.
 * Disposing of the result ends this for new sockets.
 */
export function setDefaultOptions(config: SocketConfig): Disposable {
  return { [Symbol.dispose]: holdDefaults({ config: checkConfig(config), source: 'defaults' }) };
}
