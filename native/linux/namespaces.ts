/** Network namespaces. A socket stays in the one in which it was made, so the thread is there for that call alone. */
import { closeSync, constants, openSync, writeSync } from 'node:fs';
import { isMainThread } from 'node:worker_threads';
import { show } from '../../platforms/base/arguments.js';
import { hasCode, type Interfaces } from '../../platforms/base/socket.js';
import { withContext } from '../errors/context.js';
import { declare } from '../ffi/koffi.js';
import { checked, type PosixSystem } from '../ffi/libc.js';
import type { Kernel } from '../kernel.js';

const OWN_NAMESPACE = '/proc/thread-self/ns/net';
const MOST_RETURN_TRIES = 100;

const CURES = {
  EPERM: "entering a network namespace, and returning to this thread's own, needs CAP_SYS_ADMIN over both",
  EINVAL: 'the file is not a network namespace',
  EBADF: 'the descriptor of the namespace is closed',
};

export function createNamespaceEntry(system: PosixSystem, posix: Kernel): NonNullable<Kernel['inNamespace']> {
  const { headers, errors, libc } = system;
  const calls = declare<{ setns(fd: number, type: number): number }>(libc.library, {
    setns: 'int setns(int, int)',
  });
  const setns = (fd: number): number => calls.setns(fd, headers.number('CLONE_NEWNET'));

  function withFile<T>(file: string | number, work: (fd: number) => T): T {
    if (typeof file === 'number') return work(file);
    let fd: number;
    try {
      // The path may be a FIFO's.
      fd = openSync(file, constants.O_RDONLY | constants.O_NONBLOCK);
    } catch (error) {
      const { code = 'EINVAL' } = error as NodeJS.ErrnoException;
      throw errors.refusal(code, 'setns', `the network namespace ${show(file)} cannot be opened`);
    }
    try {
      return work(fd);
    } finally {
      closeSync(fd);
    }
  }

  /** Only a lack of memory can refuse the return. A thread that stayed would open all its sockets in the wrong network. */
  function returnTo(own: number): void {
    for (let tries = 0; tries < MOST_RETURN_TRIES; tries++) if (setns(own) === 0) return;
    writeSync(2, 'sockwright: the thread could not return to its own network namespace, and has to end\n');
    if (isMainThread) process.abort();
    else process.exit(1);
  }

  function inside<T>(namespace: number, work: () => T): T {
    return withFile(OWN_NAMESPACE, (own) => {
      try {
        // The way back is tried first, since a process may be allowed to leave a namespace that it may not enter.
        for (const fd of [own, namespace]) checked(system, 'setns', setns(fd));
      } catch (error) {
        throw withContext(error, { cures: CURES });
      }
      try {
        return work();
      } finally {
        returnTo(own);
      }
    });
  }

  /** A socket answers for its own namespace, whoever owns it by now, and that needs no privilege. */
  function interfacesAt(fd: number): Interfaces {
    const ifreq = headers.struct('ifreq');
    const ask = (request: string, bytes: Buffer | null): number =>
      checked(system, 'ioctl', libc.ioctl(fd, headers.number(request), 'void *', bytes));
    function orUndefined<T>(question: () => T, ...codes: string[]): T | undefined {
      try {
        return question();
      } catch (error) {
        if (hasCode(error, ...codes)) return undefined;
        throw error;
      }
    }
    return {
      indexOf(name): number {
        const bytes = Buffer.alloc(ifreq.size);
        const fits = bytes.write(name, ifreq.offsetOf('ifr_name')) < ifreq.sizeOf('ifr_name');
        if (fits && orUndefined(() => ask('SIOCGIFINDEX', bytes), 'ENODEV') === 0)
          return ifreq.read(bytes, 'ifr_ifindex');
        throw errors.refusal('ENODEV', 'if_nametoindex', `no network interface is named ${show(name)}`);
      },
      nameOf(index): string | undefined {
        const bytes = ifreq.encode({ ifr_ifindex: index });
        if (orUndefined(() => ask('SIOCGIFNAME', bytes), 'ENODEV') === undefined) return undefined;
        return bytes.toString('utf8', ifreq.offsetOf('ifr_name'), bytes.indexOf(0));
      },
      within(work) {
        // A process that has given its privileges up can see only its own namespace's addresses.
        const namespace = orUndefined(() => ask('SIOCGSKNS', null), 'EPERM');
        if (namespace === undefined) return work();
        try {
          return inside(namespace, work);
        } finally {
          posix.close(namespace);
        }
      },
    };
  }

  return (namespace, work) => {
    const result = withFile(namespace ?? OWN_NAMESPACE, (fd) => inside(fd, work));
    if (namespace !== undefined) posix.interfaces.of = interfacesAt;
    return result;
  };
}
