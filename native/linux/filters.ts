import type { BpfProgram } from '../../platforms/codecs/bpf.js';
import type { Kernel } from '../kernel.js';
import type { PosixSystem } from '../libc.js';
import { setProgram } from './programs.js';

export interface SocketFilters {
  /** Replaces any earlier filter. */
  attach(fd: number, program: BpfProgram): void;
  /** Throws `ENOENT` if there is none. */
  detach(fd: number): void;
}

export function createSocketFilters(
  { headers }: PosixSystem,
  calls: Pick<Kernel, 'setBytes' | 'setInt'>,
): SocketFilters {
  return {
    attach: (fd, program) => setProgram(headers, calls, fd, 'SO_ATTACH_FILTER', program),
    detach: (fd) => calls.setInt(fd, headers.number('SOL_SOCKET'), headers.number('SO_DETACH_FILTER'), 0),
  };
}
