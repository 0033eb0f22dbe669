/** In a supervised worker, a listener on a fixed address gets its socket from the supervisor, and does not bind. */
import type { Server } from 'node:net';
import { fromErrorData } from '../../../native/errors/error-data.js';
import { descriptorOfHandle } from '../../../native/node/borrow.js';
import { SocketRef } from '../../../native/socket-ref.js';
import { kernel } from '../../../native/system.js';
import { checkIsMultipath } from '../../capabilities/multipath.js';
import { settingsToObject } from '../../options/settings.js';
import { standingOf } from '../../options/standing.js';
import { Acceptor } from '../acceptor.js';
import type { Cancellation } from '../cancellation.js';
import { OwnedFd } from '../owned-fd.js';
import { OwnedDatagramReceiver } from '../owned-receiver.js';
import { toAddressInfo } from '../resolve.js';
import { type ClaimAnswer, type ListenerKind, type WorkerLink, workerLink } from '../worker-link.js';
import type { IpPlan, UnixPlan } from './plan.js';

/**
 * The link, if the supervisor is to hold this listener. A function or a namespace cannot be sent to it,
 * and port 0 names no address. Node can pass no Unix socket but a stream.
 */
export function linkFor({
  local,
  configurers,
  namespace,
  unixType = 'stream',
}: IpPlan | UnixPlan): WorkerLink | undefined {
  const isFixed = typeof local === 'string' || Boolean(local?.port);
  const canBeSent = configurers.length === 0 && namespace === undefined && unixType === 'stream';
  return isFixed && canBeSent ? workerLink() : undefined;
}

/** The plan must be resolved. */
export async function claimAddress(
  link: WorkerLink,
  kind: ListenerKind,
  plan: IpPlan | UnixPlan,
  server?: Server,
): Promise<ClaimAnswer> {
  const { local, settings, backlog, mode, addedMode, multipath } = plan;
  const family = plan.family ?? (kind === 'udp' ? 'ipv4' : undefined);
  const where =
    typeof local === 'object'
      ? { host: family && toAddressInfo(local, family, 'local').address, port: local.port, multipath }
      : { path: local, mode, addedMode };
  const answer = await link.claim({ kind, ...where, backlog, options: settingsToObject(settings) }, server);
  if ('error' in answer) throw fromErrorData(answer.error);
  return answer;
}

/** Claims the address for a builder, and owns a descriptor of its socket. */
export async function claimOwned(
  link: WorkerLink,
  kind: ListenerKind,
  plan: IpPlan | UnixPlan,
  server: Server | undefined,
  cancellation: Cancellation,
): Promise<OwnedFd> {
  const claiming = claimAddress(link, kind, plan, server);
  let owned: OwnedFd;
  try {
    const { handle } = await cancellation.race(claiming);
    const fd = descriptorOfHandle(handle) as number;
    if (plan.multipath) checkIsMultipath(new SocketRef(fd));
    owned = new OwnedFd(kernel().duplicate(fd));
  } catch (error) {
    claiming.then(
      ({ handle, listener }) => (handle.close(), listener.close()),
      () => undefined,
    );
    throw error;
  }
  const { listener: record, handle, backlog } = await claiming;
  handle.close();
  const socket = owned.borrow('listen');
  standingOf(socket).record(plan.settings);
  // The supervisor decides when this worker takes anything, so the receiver has no socket until one is lent to it.
  if (kind === 'udp') owned.becomeListener({ record, receiver: new OwnedDatagramReceiver(socket, true) });
  else owned.becomeListener({ record, backlog, receiver: new Acceptor(owned) });
  return owned;
}

/** Readies an `OwnedSocket` that listens, or is bound to serve datagrams, and makes it known to any supervisor. */
export function serveListener(owned: OwnedFd): void {
  const { role } = owned;
  if (role.name === 'listener' && role.receiver) return role.record?.serveWith(role.receiver);
  const socket = owned.borrow('listen');
  const { kind } = socket;
  const link = kind === 'raw' || kind === 'other' ? undefined : workerLink();
  const record = link?.addOwn(kind as ListenerKind, socket.localAddress(), owned.isOnAnyPort);
  // A UDP socket of the worker's own goes on receiving while it leaves, since no one else would get its datagrams.
  const receiver = kind === 'udp' ? undefined : new Acceptor(owned).acceptFromOwnSocket();
  owned.becomeListener({ receiver, record });
  record?.serveWith(receiver);
}
