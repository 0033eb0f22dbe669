/** Process 1 inherits every orphan. Node waits only for the children that it started, so the rest would stay zombies. */
import { declare, type Pointer } from '../ffi/koffi.js';
import type { PosixSystem } from '../ffi/libc.js';
import type { Kernel } from '../kernel.js';

interface WaitCalls {
  waitid(idType: number, id: number, info: Pointer, flags: number): number;
}

export function createOrphanReaper({ headers, libc }: PosixSystem): NonNullable<Kernel['reapOrphans']> {
  const calls = declare<WaitCalls>(libc.library, { waitid: 'int waitid(int, unsigned int, void *, int)' });

  /** The pid of a child that has ended, or 0. */
  function ended(idType: 'P_ALL' | 'P_PID', id: number, extraFlags: number): number {
    const layout = headers.struct('siginfo_t');
    const info = Buffer.alloc(layout.size);
    const flags = headers.number('WEXITED') | headers.number('WNOHANG') | extraFlags;
    return calls.waitid(headers.number(idType), id, info, flags) < 0 ? 0 : layout.read(info, 'si_pid');
  }

  return (isOwnChild) => {
    for (;;) {
      // Only a look at first: taking one of Node's children would keep its 'exit' from ever coming.
      const pid = ended('P_ALL', 0, headers.number('WNOWAIT'));
      if (pid === 0 || isOwnChild(pid) || ended('P_PID', pid, 0) === 0) return;
    }
  };
}
