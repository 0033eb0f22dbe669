/** Reads the sockets of another process. */
import type { OtherProcess } from '../../native/kernel.js';
import { liveThreadOf } from '../../native/linux/proc.js';
import { errors, kernel, unsupported } from '../../native/system.js';
import { hasCode, type SocketAddress } from '../../platforms/base/socket.js';
import { type Differences, differencesFromNew, type NewSockets, optionsOfNew } from './differences.js';
import { type Figures, type InspectedSocket, readFigures, readSocket } from './read-socket.js';
import { tracingAdvice } from './tracing-advice.js';

export interface InspectedProcess {
  readonly pid: number;
  readonly name: string;
  readonly sockets: readonly InspectedSocket[];
  /** Whether the new sockets that its own were compared with had the defaults of its network namespace. */
  readonly sharesNetwork: boolean;
  readonly differencesOf: (socket: InspectedSocket) => Differences | undefined;
}

function explain(error: unknown, pid: number): unknown {
  const refusal = (code: string, reason: string): Error => errors().refusal(code, 'inspect', reason);
  const thread = liveThreadOf(pid);
  const isOfOpening = (error as NodeJS.ErrnoException).syscall === 'pidfd_open';
  if (thread !== undefined && thread !== pid && isOfOpening && hasCode(error, 'EINVAL'))
    return refusal(
      'ENOTSUP',
      `the main thread of process ${pid} has exited; Linux 6.9 and later can read such a process`,
    );
  if (thread === undefined || hasCode(error, 'ESRCH'))
    return refusal('ESRCH', `there is no process ${pid}, or it has ended`);
  if (hasCode(error, 'ENOSYS'))
    return refusal(
      'ENOTSUP',
      'this kernel cannot duplicate the sockets of a process; Linux 5.6 and later can',
    );
  if (hasCode(error, 'EPERM', 'EACCES'))
    return refusal('EPERM', `this needs the right to trace process ${pid}; ${tracingAdvice(pid)}`);
  // Which of the two it is depends on the kernel's release.
  if (hasCode(error, 'EINVAL', 'ENOENT') && isOfOpening)
    return refusal(
      'ESRCH',
      `${pid} is the id of a thread; give its process, the Tgid in /proc/${pid}/status`,
    );
  return error;
}

/** The name of a zone was looked up among this namespace's interfaces, so only its index is true of the other's. */
function withNumericZone(end: SocketAddress | null): SocketAddress | null {
  if (typeof end !== 'object' || end === null) return end;
  const toIndex = (name: string): string =>
    /^\d+$/.test(name) ? name : `${kernel().interfaces.indexOf(name)}`;
  return { ...end, address: end.address.replace(/(?<=%).+/s, toIndex) };
}

function withProcess<T>(pid: number, read: (other: OtherProcess) => T): T {
  const { openProcess } = kernel();
  if (!openProcess) throw unsupported('inspect', "reading another process's sockets, which needs Linux");
  let other: OtherProcess | undefined;
  try {
    other = openProcess(pid);
    return read(other);
  } catch (error) {
    throw explain(error, pid);
  } finally {
    other?.close();
  }
}

function withDuplicate<T>(other: OtherProcess, fd: number, read: (duplicate: number) => T): T | undefined {
  const duplicate = other.duplicate(fd);
  if (duplicate === undefined) return undefined;
  try {
    return read(duplicate);
  } finally {
    // While a duplicate is open, the process's own close does not end the connection.
    kernel().close(duplicate);
  }
}

/**
 * Reads every socket, or those with `port` at either end. This is for the command alone, because it leaves the thread
 * in the network namespace of the other process.
 */
export const readProcess = (pid: number, port: number | undefined): InspectedProcess =>
  withProcess(pid, (other) => {
    const [name, sharesNetwork] = [other.name(), other.joinNetwork()];
    const sockets = other
      .socketDescriptors()
      .flatMap((fd) => withDuplicate(other, fd, (duplicate) => readSocket(fd, duplicate, port)) ?? [])
      .map((socket) =>
        sharesNetwork
          ? socket
          : { ...socket, local: withNumericZone(socket.local), remote: withNumericZone(socket.remote) },
      );
    // The new sockets are made now, since the next process may be in another namespace.
    const newSockets: NewSockets = new Map();
    for (const { options } of sockets) optionsOfNew(options, newSockets);
    return {
      pid,
      name,
      sockets,
      sharesNetwork,
      differencesOf: ({ options }) => differencesFromNew(options, newSockets),
    };
  });

/** The figures that these sockets have now. One that has been closed has none. */
export function readAgain(pid: number, sockets: readonly InspectedSocket[]): (Figures | undefined)[] {
  try {
    return withProcess(pid, (other) =>
      sockets.map((socket) => withDuplicate(other, socket.fd, (duplicate) => readFigures(socket, duplicate))),
    );
  } catch (error) {
    if (hasCode(error, 'ESRCH')) return [];
    throw error;
  }
}
