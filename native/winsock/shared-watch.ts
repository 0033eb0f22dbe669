/**
 * Windows allows one poll at a time on a socket. Two, through duplicates, cancel each other without end and use up a
 * core. So all the descriptors of one socket share a watch.
 */
import type { Kernel, ReadinessListener, Watch } from '../kernel.js';

type OpenWatch = NonNullable<Kernel['watch']>;

interface Member {
  readonly fd: number;
  readonly listener: ReadinessListener;
  readable: boolean;
  writable: boolean;
  isRefed: boolean;
}

/** The members that want something. The first one's descriptor is the one polled. */
class Group {
  readonly members = new Set<Member>();
  #polled: { readonly fd: number; readonly watch: Watch } | undefined;
  readonly #open: OpenWatch;

  constructor(open: OpenWatch) {
    this.#open = open;
  }

  update(): void {
    const members = [...this.members];
    const fd = members[0]?.fd;
    if (this.#polled && this.#polled.fd !== fd) {
      this.#polled.watch.close();
      this.#polled = undefined;
    }
    if (fd === undefined) return;
    const { watch } = (this.#polled ??= { fd, watch: this.#open(fd, () => this.#wake()) });
    const any = (wish: 'readable' | 'writable' | 'isRefed'): boolean =>
      members.some((member) => member[wish]);
    watch.setRef(any('isRefed'));
    watch.want(any('readable'), any('writable'));
  }

  #wake(): void {
    for (const member of [...this.members])
      if (this.members.has(member)) member.listener(member.readable, member.writable);
  }
}

export interface SharedWatcher {
  readonly watch: OpenWatch;
  /** Tells it that these two are descriptors of one socket. */
  noteDuplicate(fd: number, copy: number): void;
}

export function createSharedWatcher(
  open: OpenWatch,
  isSameSocket: (a: number, b: number) => boolean,
): SharedWatcher {
  const waiting = new Map<number, Group>();
  /** Only a hint that saves comparing every socket with every other: a number may have been reused since. */
  const duplicated = new Set<number>();

  function groupFor(fd: number): Group {
    const isSibling = (other: number): boolean => waiting.has(other) && isSameSocket(fd, other);
    const sibling = duplicated.has(fd) ? [...duplicated].find(isSibling) : undefined;
    return waiting.get(sibling ?? fd) ?? new Group(open);
  }

  function watch(fd: number, listener: ReadinessListener): Watch {
    const member: Member = { fd, listener, readable: false, writable: false, isRefed: true };
    let group: Group | undefined;

    function want(readable: boolean, writable: boolean): void {
      Object.assign(member, { readable, writable });
      if (readable || writable) {
        group ??= groupFor(fd);
        waiting.set(fd, group);
        group.members.add(member);
        group.update();
      } else if (group) {
        waiting.delete(fd);
        group.members.delete(member);
        group.update();
        group = undefined;
      }
    }

    return {
      want,
      setRef(keepsAlive): void {
        member.isRefed = keepsAlive;
        group?.update();
      },
      close: () => want(false, false),
    };
  }

  return { watch, noteDuplicate: (fd, copy) => void duplicated.add(fd).add(copy) };
}
