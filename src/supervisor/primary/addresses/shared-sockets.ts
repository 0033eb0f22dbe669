/** The supervisor's sockets on one address: one for each slot, or those that all slots share. */
import type { AddressInfo } from 'node:net';
import { errors, kernel, platform, systemName } from '../../../../native/system.js';
import { INT32_MAX } from '../../../../platforms/base/arguments.js';
import { type SocketAddress } from '../../../../platforms/base/socket.js';
import { supports } from '../../../capabilities/supports.js';
import {
  checkSettingsSuitNode,
  mergeSettings,
  type Settings,
  valueIn,
  without,
} from '../../../options/settings.js';
import { openGroupSocket, openGroupSockets, sharingSettings } from '../../../sharing/group-sockets.js';
import { applySteering, steerByFlow } from '../../../sharing/steering.js';
import { parseAddress } from '../../../sockets/address.js';
import { openIpSocket } from '../../../sockets/open/bound.js';
import { keepOwned } from '../../../sockets/open/open-socket.js';
import { bindDefaults, EMPTY_PLAN } from '../../../sockets/open/plan.js';
import { runAtOnce } from '../../../sockets/open/steps.js';
import { acceptQueueOf, DEFAULT_BACKLOG, listen } from '../../../sockets/operations.js';
import type { OwnedFd } from '../../../sockets/owned-fd.js';
import type { Claim, ListenerKind } from '../../../sockets/worker-link.js';
import type { Steer } from '../settings.js';
import { changeSettings } from './reconfigure.js';
import type { SocketFile } from './socket-file.js';
import { keepInheritedFile, openUnix, setPermissions } from './unix-socket.js';

export interface Spread {
  readonly by: Steer;
  /** Slots from here on get nothing new. */
  readonly slots: number;
}

export type Sharing = 'group' | 'single' | 'inherited';

/** libuv turns these on as a worker takes a UDP socket, which would let another program take the port. */
const REUSE_OPTIONS = ['SO_REUSEADDR', 'SO_REUSEPORT'] as const;

export class SharedSockets {
  readonly kind: ListenerKind;
  readonly sharing: Sharing;
  readonly address: SocketAddress;
  /**
   * By slot. Scaling down closes none, because a handshake under way shows in no queue and would be reset with its
   * socket. A spare is steered around, and is lent out if something reaches it all the same.
   */
  readonly all: OwnedFd[];
  backlog: number;
  settings: Settings = [];
  /** For a program that names none. */
  readonly #defaultBacklog: number;
  /** The last claim that has set the permissions of a Unix socket's file. */
  fileClaim: Claim | undefined;
  #file: SocketFile | undefined;
  /** Those of `REUSE_OPTIONS` that the settings leave off, by their numbers. */
  #unshared: number[] = [];
  #spread: Spread;
  #weights: ReadonlyMap<number, number> | undefined;
  #steering = JSON.stringify({ by: 'hash' });

  private constructor(
    kind: ListenerKind,
    sharing: Sharing,
    all: OwnedFd[],
    spread: Spread,
    backlog: number,
    file?: SocketFile,
  ) {
    this.kind = kind;
    this.sharing = sharing;
    this.all = all;
    // A path that is too long for a socket was bound by another name.
    this.address = (sharing === 'single' && file?.path) || this.#first.borrow('getsockname').localAddress();
    this.backlog = backlog;
    this.#defaultBacklog = sharing === 'inherited' ? backlog : DEFAULT_BACKLOG;
    this.#spread = spread;
    this.#file = file;
  }

  static open(claim: Claim, settings: Settings, spread: Spread): SharedSockets {
    const { kind, host, port, multipath, backlog = DEFAULT_BACKLOG } = claim;
    if (kind === 'udp' && platform().sharesByTurns) {
      const reason = `on ${systemName()}, workers cannot share UDP port ${port}; run one worker, and bind with exclusive: true`;
      throw errors().refusal('ENOTSUP', 'bind', reason);
    }
    // Node's handles carry the socket to the workers.
    checkSettingsSuitNode(settings);
    // Linux cannot steer Multipath TCP.
    const isGroup =
      ((kind === 'tcp' && !multipath) || (kind === 'udp' && valueIn(settings, 'reusePort') === true)) &&
      supports('steering');
    let shared: SharedSockets;
    if (kind === 'unix') {
      const [socket, file] = openUnix(claim, settings);
      shared = new SharedSockets(kind, 'single', [socket], spread, backlog, file);
      shared.fileClaim = claim;
    } else {
      const local = parseAddress({ host, port });
      const plan = {
        ...EMPTY_PLAN,
        settings: kind === 'udp' && !isGroup ? settings : sharingSettings(settings, isGroup),
        local,
        family: local.family,
        multipath,
        backlog,
      };
      // A lone UDP socket may share its port with other programs on purpose, as for multicast.
      const sockets =
        kind === 'udp' && !isGroup
          ? [runAtOnce(openIpSocket(plan, { type: 'datagram', handOver: keepOwned }))]
          : runAtOnce(
              openGroupSockets(plan, kind === 'tcp' ? 'stream' : 'datagram', isGroup ? spread.slots : 1),
            );
      shared = new SharedSockets(kind, isGroup ? 'group' : 'single', sockets, spread, backlog);
    }
    try {
      shared.settings = shared.#complete(settings);
      shared.#noteReuse();
      shared.#steer();
      return shared;
    } catch (error) {
      shared.close();
      throw error;
    }
  }

  /** The sockets are borrowed. Where the system does not tell a backlog, the largest is taken, as a service manager does. */
  static inherit(kind: ListenerKind, sockets: readonly OwnedFd[], spread: Spread): SharedSockets {
    const backlog = Math.max(...sockets.map((socket) => acceptQueueOf(socket)?.limit || INT32_MAX));
    const file = keepInheritedFile((sockets[0] as OwnedFd).borrow('getsockname').localAddress());
    return new SharedSockets(
      kind,
      'inherited',
      sockets.map((socket) => socket.duplicate()),
      spread,
      backlog,
      file,
    );
  }

  /** Only inherited sockets can differ in their addresses. */
  get addresses(): SocketAddress[] {
    return this.sharing === 'inherited'
      ? this.all.map((socket) => socket.borrow('getsockname').localAddress())
      : [this.address];
  }

  get spread(): Spread {
    return this.#spread;
  }

  /** Whether the supervisor waits on the socket for the workers. */
  get isTakenByTurns(): boolean {
    return platform().sharesByTurns === true && this.kind === 'tcp' && this.sharing !== 'group';
  }

  /** The indexes in `all` of the sockets that a slot takes from. */
  indexesFor(slot: number): number[] {
    return this.sharing === 'group' ? [slot] : [...this.all.keys()];
  }

  /** Opens sockets up to the slot's, if it has none yet. */
  socketFor(slot: number): OwnedFd {
    if (this.sharing !== 'group') return this.#first;
    while (this.all.length <= slot) {
      // Otherwise the kernel's hash would send the new socket its share before it has a worker.
      this.#steer(true);
      const plan = { ...EMPTY_PLAN, settings: this.settings, backlog: this.backlog };
      this.all.push(
        runAtOnce(openGroupSocket(plan, this.kind === 'tcp' ? 'stream' : 'datagram', this.#first)),
      );
      this.#steer();
    }
    return this.all[slot] as OwnedFd;
  }

  setSpread(spread: Spread): void {
    this.#spread = spread;
    this.#weights = undefined;
    this.#steer();
  }

  /** New connections go to the slots in these proportions, or evenly without any. */
  setWeights(weights: ReadonlyMap<number, number> | undefined): void {
    this.#weights = weights;
    try {
      this.#steer();
    } catch {
      // The kernel is short of memory for the program. The earlier steering stands until the next change.
    }
  }

  /** Brings the open sockets to what a later release or config asks for. */
  configure(settings: Settings, backlog = this.#defaultBacklog): void {
    const complete = this.#complete(settings);
    const changesReuse = (['reuseAddress', 'reusePort'] as const).some(
      (name) => valueIn(complete, name) !== valueIn(this.settings, name),
    );
    if (changesReuse) this.restoreReuse();
    changeSettings(this.all, this.settings, complete);
    if (changesReuse) this.#noteReuse();
    this.settings = complete;
    if (this.kind !== 'udp' && backlog !== this.backlog)
      for (const socket of this.all) listen(socket, backlog);
    this.backlog = backlog;
  }

  /** Throws if the path of a Unix socket cannot be made to lead to it again. */
  restoreFile(claim: Claim): void {
    this.#file?.restore();
    if (!this.#file || !this.fileClaim) return;
    // A program may change the mode after it listens, and its clients must not be shut out while its successor starts.
    const permissionsOf = ({ mode, addedMode, owner }: Claim): string =>
      JSON.stringify([mode, addedMode, owner]);
    if (permissionsOf(claim) !== permissionsOf(this.fileClaim)) setPermissions(this.#file.path, claim);
    this.fileClaim = claim;
  }

  restoreReuse(): void {
    const level = platform().headers.number('SOL_SOCKET');
    for (const socket of this.all)
      for (const option of this.#unshared) socket.borrow('setsockopt').setInt(level, option, 0);
  }

  /** No new client finds a Unix socket after this, and those that are queued can still be accepted. */
  removeFile(): void {
    this.#file?.close(this.sharing !== 'inherited');
    this.#file = undefined;
  }

  /** Has one socket refuse connections now, even if a worker still has it open. Returns how many that has reset. */
  refuseConnections(socket: OwnedFd): number {
    // The service manager keeps its socket listening for the next start.
    if (this.sharing === 'inherited' || this.kind === 'udp') return 0;
    const queued = acceptQueueOf(socket)?.length ?? 0;
    try {
      kernel().shutdown(socket.borrow('shutdown').fd, 'read');
    } catch {
      // Only Linux shuts a listener down. Elsewhere it goes with the last descriptor.
    }
    return queued;
  }

  close(): void {
    this.removeFile();
    for (const socket of this.all) socket.close();
  }

  get #first(): OwnedFd {
    return this.all[0] as OwnedFd;
  }

  /** The kernel is asked, since `reusePort` does not stand for `SO_REUSEPORT` on every system. */
  #noteReuse(): void {
    if (this.kind !== 'udp' || this.sharing === 'inherited') return;
    const [{ headers }, socket] = [platform(), this.#first.borrow('getsockopt')];
    this.#unshared = REUSE_OPTIONS.flatMap((name) => headers.find(name) ?? []).filter(
      (option) => socket.getInt(headers.number('SOL_SOCKET'), option) === 0,
    );
  }

  #complete(settings: Settings): Settings {
    if (this.kind === 'unix') return settings;
    // How it is bound has been settled by the service manager.
    if (this.sharing === 'inherited') return without(settings, 'reusePort', 'ipv6Only');
    if (this.kind === 'udp') return this.sharing === 'group' ? sharingSettings(settings, true) : settings;
    const family = (this.address as AddressInfo).family === 'IPv6' ? 'ipv6' : 'ipv4';
    return mergeSettings(bindDefaults(family), sharingSettings(settings, this.sharing === 'group'));
  }

  #steer(isAboutToGrow = false): void {
    if (this.sharing !== 'group') return;
    const slots = Math.min(this.#spread.slots, this.all.length);
    const weights =
      this.#weights || isAboutToGrow || slots < this.all.length
        ? Array.from({ length: slots }, (_, slot) => (this.#weights ? (this.#weights.get(slot) ?? 0) : 1))
        : undefined;
    const by =
      this.#spread.by === 'client' ? 'client' : this.kind === 'udp' ? 'flow' : weights ? 'weight' : 'hash';
    const steering = JSON.stringify(
      by === 'hash' ? { by } : { by, slots, weights: by === 'weight' ? weights : undefined },
    );
    if (steering === this.#steering) return;
    const socket = this.#first.borrow('setsockopt');
    if (by === 'flow') steerByFlow(socket, slots);
    else applySteering(socket, by === 'weight' ? { by, weights } : { by }, slots);
    this.#steering = steering;
  }
}
