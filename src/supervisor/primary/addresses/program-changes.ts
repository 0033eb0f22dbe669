/**
 * What the workers' programs have changed on the sockets of one address: options, multicast memberships and a peer.
 * Alone, all of that would go with the process. Here it is undone once no worker that made the change is left.
 * The kernel may refuse a step, as for an interface that has gone, and the other changes are still seen to.
 */
import { attempt } from '../../../../platforms/base/attempt.js';
import { platform } from '../../../../native/system.js';
import { changeMembership, type MembershipChange } from '../../../../platforms/bindings/membership.js';
import { disconnectDatagram } from '../../../../native/node/cluster/datagram-changes.js';
import { isOptionName, optionNamed } from '../../../options/option.js';
import type { OwnedFd } from '../../../sockets/owned-fd.js';
import type { SocketChange } from '../../protocol.js';
import type { Hold } from './hold.js';
import { canBeUndone, defaultsOf } from './reconfigure.js';
import type { SharedSockets } from './shared-sockets.js';

interface Made {
  readonly hold: Hold;
  readonly socket: OwnedFd;
  readonly change: SocketChange;
  readonly key: string;
  /** What an option was set to. */
  readonly value: unknown;
}

function setMembership({ socket, change }: Made, direction: MembershipChange): void {
  if (change.kind === 'membership')
    attempt(() => changeMembership(platform(), socket.borrow('setsockopt'), direction, change.membership));
}

export class ProgramChanges {
  readonly #sockets: SharedSockets;
  /** The oldest comes first. */
  #all: Made[] = [];

  constructor(sockets: SharedSockets) {
    this.#sockets = sockets;
  }

  note(hold: Hold, change: SocketChange, isMade: boolean): void {
    const key = JSON.stringify(change);
    const isSame = (made: Made): boolean => made.hold === hold && made.key === key;
    if (!isMade) return this.#undo(isSame);
    const socket = this.#sockets.socketFor(hold.worker.slot);
    let value: unknown;
    if (change.kind === 'option') {
      if (!isOptionName(change.name) || !canBeUndone(optionNamed(change.name))) return;
      value = attempt(() => optionNamed(change.name).get(socket.borrow('getsockopt')));
    }
    const made = { hold, socket, change, key, value };
    this.#all = [...this.#all.filter((other) => !isSame(other)), made];
    // The worker may have found the membership there just before it was taken off.
    setMembership(made, 'join');
  }

  /** For a listener that its program has closed. */
  undoAllOf(hold: Hold): void {
    this.#undo((made) => made.hold === hold);
  }

  /** A worker that drains receives nothing more, but it needs its options for its last answers. */
  review(): void {
    this.#undo(({ hold: { worker }, change }) =>
      change.kind === 'membership' ? worker.hasClosed : worker.phase === 'exited',
    );
  }

  #undo(isOver: (made: Made) => boolean): void {
    const over = this.#all.filter(isOver);
    if (over.length === 0) return;
    this.#all = this.#all.filter((made) => !isOver(made));
    for (const made of over) {
      const others = this.#all.filter(({ socket }) => socket === made.socket);
      const same = others.findLast(({ key }) => key === made.key);
      if (made.change.kind === 'option') this.#restoreOption(made.socket, made.change.name, same);
      else if (same) continue;
      else if (made.change.kind === 'peer') attempt(() => disconnectDatagram(made.socket.borrow('connect')));
      else {
        setMembership(made, 'leave');
        // Another worker may have the same membership, by another name of the interface.
        for (const other of others) setMembership(other, 'join');
      }
    }
  }

  #restoreOption(owned: OwnedFd, name: string, remaining: Made | undefined): void {
    const [option, socket] = [optionNamed(name), owned.borrow('setsockopt')];
    attempt(() => {
      const source =
        remaining ??
        this.#sockets.settings.find((each) => each.option === option) ??
        defaultsOf([option], socket)[0];
      option.set(socket, source?.value);
    });
  }
}
