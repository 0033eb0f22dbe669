/** The one way in which a socket is opened. */
import { chmodSync, statSync } from 'node:fs';
import type { AddressInfo } from 'node:net';
import { withContext } from '../../../native/errors/context.js';
import { removeSocketFile } from '../../../native/node/socket-file.js';
import type { SocketRef } from '../../../native/socket-ref.js';
import { kernel, unsupported } from '../../../native/system.js';
import {
  hasCode,
  type SocketAddress,
  type SocketFamily,
  type SocketType,
} from '../../../platforms/base/socket.js';
import type { OptionName } from '../../../platforms/catalogue/index.js';
import { openMultipath } from '../../capabilities/multipath.js';
import { checkSettingsFit, valueIn, without } from '../../options/settings.js';
import { standingOf, type StandingOptions } from '../../options/standing.js';
import type { Cancellation } from '../cancellation.js';
import { bind, DEFAULT_BACKLOG, ipAddressOf, listen } from '../operations.js';
import { OwnedFd } from '../owned-fd.js';
import { checkUnixPathSupported } from '../resolve.js';
import { EMPTY_PLAN, type Plan } from './plan.js';
import { CancellableWait, runAtOnce, type Steps } from './steps.js';

/** What kind of socket to open, and how far to take it. */
export interface Opening<T> {
  readonly family: SocketFamily;
  readonly type: SocketType;
  /** The address to bind, if there is one. */
  readonly local?: SocketAddress | undefined;
  /** Whether the address must be one that no other socket has, even though this one could share it. */
  readonly isFirstOnAddress?: boolean;
  readonly listens?: boolean;
  /** Returns a promise only if there is something to wait for. */
  readonly connect?: (owned: OwnedFd) => Promise<void> | undefined;
  /** Gives the socket to its owner. If this throws, the socket is closed. */
  readonly handOver: (owned: OwnedFd) => T;
}

const TAKEN = { EADDRINUSE: 'something already listens there, and the address cannot be shared with it' };

function openIn(namespace: Plan['namespace'], open: () => OwnedFd): OwnedFd {
  if (namespace === undefined) return open();
  const { inNamespace } = kernel();
  if (!inNamespace) throw unsupported('setns', 'network namespaces');
  return inNamespace(namespace, open);
}

/** A failure at any step leaves no descriptor and no file. */
export function* openSocket<T>(plan: Plan<unknown>, opening: Opening<T>): Steps<T> {
  const { family, type, local } = opening;
  checkSettingsFit(plan.settings, opening);
  const open = (protocol?: number): OwnedFd => OwnedFd.open(family, type, protocol);
  const owned = openIn(plan.namespace, plan.multipath ? (): OwnedFd => openMultipath(open) : open);
  try {
    const socket = owned.borrow('setsockopt');
    standingOf(socket).setOnNew(socket, plan.settings);
    for (const { run, source } of plan.configurers)
      yield standingOf(socket).runConfigure(socket, source, run);
    if (typeof local === 'string') bindToPath(owned, local, plan);
    else if (local) bind(owned, vacantAddress(plan, opening, local), local);
    if (opening.listens) listen(owned, plan.backlog ?? DEFAULT_BACKLOG);
    const connecting = opening.connect?.(owned);
    if (connecting) yield new CancellableWait(connecting);
    return opening.handOver(owned);
  } catch (error) {
    if (owned.isOpen && owned.file !== undefined) removeSocketFile(owned.file);
    owned.close();
    throw error;
  }
}

/** The hand-over for a caller that keeps the socket. */
export const keepOwned = (owned: OwnedFd): OwnedFd => owned;

/** Hands over a socket that was opened earlier, unless the call has been given up since. A failure closes it. */
export function handOverOrClose<T>(
  owned: OwnedFd,
  cancellation: Cancellation,
  handOver: (owned: OwnedFd) => T,
): T {
  try {
    cancellation.throwIfCancelled();
    return handOver(owned);
  } catch (error) {
    owned.close();
    throw error;
  }
}

/** Does the steps that are still possible to a socket that came bound or connected. */
export function* configureOpenSocket(plan: Plan, socket: SocketRef, standing: StandingOptions): Steps<void> {
  standing.setOnOpen(socket, plan.settings);
  for (const { run, source } of plan.configurers) yield standing.runConfigure(socket, source, run);
}

/** No one can connect before `listen`, so the permissions that the file has at first let no one in. */
function bindToPath(owned: OwnedFd, path: string, plan: Plan<unknown>): void {
  bind(owned, checkUnixPathSupported(path));
  setFileMode(path, plan);
}

export function setFileMode(path: string, { mode, addedMode }: Pick<Plan, 'mode' | 'addedMode'>): void {
  if (mode !== undefined) chmodSync(path, mode);
  if (addedMode) chmodSync(path, statSync(path).mode | addedMode);
}

/**
 * A socket with `reusePort` silently joins another group of the same user. For UDP on port 0, Linux may even pick a
 * port that another program shares. So a probe that cannot share tries the address first, and picks the port.
 */
export function vacantAddress(
  { settings, namespace }: Plan<unknown>,
  { family, type, isFirstOnAddress }: Pick<Opening<unknown>, 'family' | 'type' | 'isFirstOnAddress'>,
  local: AddressInfo,
): AddressInfo {
  const sharing: OptionName[] = type === 'datagram' ? ['reusePort', 'reuseAddress'] : ['reusePort'];
  const mayBeGivenShared =
    type === 'datagram' && local.port === 0 && sharing.some((name) => valueIn(settings, name));
  if (!isFirstOnAddress && !mayBeGivenShared) return local;
  const probe = openSocket(
    { ...EMPTY_PLAN, namespace, settings: without(settings, ...sharing) },
    { family, type, handOver: keepOwned },
  );
  const owned = runAtOnce(probe);
  try {
    kernel().bind(owned.borrow('bind').fd, local);
    return { ...local, port: ipAddressOf(owned).port };
  } catch (error) {
    if (hasCode(error, 'EADDRINUSE')) throw withContext(error, { address: local, cures: TAKEN });
    // The real bind reports it, or succeeds thanks to something that a function set.
    return local;
  } finally {
    owned.close();
  }
}
