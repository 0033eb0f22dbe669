/** A trial of each feature. It looks for the effect, since a sandbox may accept a call and do nothing. */
import { takeQueuedError } from '../../native/error-queue.js';
import type { Kernel } from '../../native/kernel.js';
import { isUnderSeccomp } from '../../native/linux/sysctl.js';
import { netHandlesProbe } from '../../native/node/hooks/methods.js';
import { pipeHandleConstructor } from '../../native/readiness/uv-handles.js';
import { hasCallsFor } from '../../native/restrictions.js';
import { RUNTIME, RUNTIME_TITLE } from '../../native/runtime.js';
import type { SocketRef } from '../../native/socket-ref.js';
import { kernel, kernelName, platform, systemName } from '../../native/system.js';
import { hasCode, type SocketType } from '../../platforms/base/socket.js';
import type { BpfProgram } from '../../platforms/codecs/bpf.js';
import type { FeatureName } from '../../platforms/features.js';
import { isMultipath } from '../options/is-multipath.js';
import { optionNamed } from '../options/option.js';
import { hindered, lacking, Sandbox, untried, type Verdict, whyNoKernel, WORKS } from '../options/trial.js';
import { arrival, connection, echoingSocket, sharingListeners, SilentLoopback } from './loopback.js';
import { openMultipath } from './multipath.js';

interface Feature {
  /** Follows the name of a system that lacks it. */
  readonly absence: string;
  /** It relies on Node's own handles, or waits on its event loop, which Bun and Deno do not imitate. */
  readonly needsNode?: true;
  /** Its trial makes this system call, which common seccomp filters answer by ending the process. */
  readonly riskyCall?: string;
  /** Further refusals that mean that it is lacking, each with the words that follow the kernel's name. */
  readonly lackedOn?: Readonly<Record<string, string>>;
  /** Throws if the kernel refuses, and returns false if it agrees but the result is wrong. */
  attempt(sandbox: Sandbox, calls: Required<Kernel>): boolean;
}

const BYTE = Uint8Array.of(1);
const TWO_BYTES = Uint8Array.of(1, 2);
const UDP_HEADER_BYTES = 8;
/** A hash passes for steering once in 2^20 trials. One that spreads evenly is taken for none once in 2^39. */
const [STEERED_CONNECTIONS, MOST_SPREAD_CONNECTIONS] = [20, 40];

const returning = (k: number): BpfProgram => [
  { code: platform().headers.number('BPF_RET'), jt: 0, jf: 0, k },
];

const slotOfNextConnection = (listeners: [SocketRef, SocketRef]): number =>
  Sandbox.run((sandbox) => connection(sandbox, listeners).slot);

/** A Unix socket delivers before `send` returns, so a trial on one never has to wait. */
function pair(sandbox: Sandbox, calls: Required<Kernel>, type: SocketType): [number, number] {
  const [left, right] = calls.socketPair(type);
  return [sandbox.keep(left), sandbox.keep(right)];
}

const FEATURES: Readonly<Record<FeatureName, Feature>> = {
  balancing: {
    absence: 'does not spread connections between sockets that share a port',
    attempt(sandbox) {
      const listeners = sharingListeners(sandbox);
      const first = slotOfNextConnection(listeners);
      for (let count = 1; count < MOST_SPREAD_CONNECTIONS; count++)
        if (slotOfNextConnection(listeners) !== first) return true;
      return false;
    },
  },
  steering: {
    absence: 'cannot run a program to choose between sockets that share a port',
    attempt(sandbox, calls) {
      const listeners = sharingListeners(sandbox);
      return [1, 0].every((slot) => {
        calls.steer(listeners[0].fd, returning(slot));
        for (let count = 0; count < STEERED_CONNECTIONS / 2; count++)
          if (slotOfNextConnection(listeners) !== slot) return false;
        return true;
      });
    },
  },
  waiting: {
    absence: 'cannot wait on an OwnedSocket',
    needsNode: true,
    // Linux's waits go through a pipe handle of Node's.
    attempt: () => pipeHandleConstructor() !== undefined,
  },
  prepare: {
    absence: 'has no way into a socket before it binds or connects',
    needsNode: true,
    attempt: () => netHandlesProbe.passes(),
  },
  supervisor: {
    absence: 'cannot wait on the sockets that the supervisor holds',
    needsNode: true,
    attempt(sandbox, calls) {
      const listener = sandbox.open('ipv4', 'stream');
      sandbox.listen(listener);
      return calls.shapeOf(sandbox.keep(calls.duplicate(listener.fd))).type === 'stream';
    },
  },
  unixSockets: {
    absence: 'has no Unix sockets that Node can use',
    attempt(sandbox, calls) {
      const [left, right] = pair(sandbox, calls, 'stream');
      calls.send(left, BYTE);
      return calls.receive(right, Buffer.alloc(1)) === 1;
    },
  },
  descriptorPassing: {
    absence: 'cannot pass descriptors over a socket',
    attempt(sandbox, calls) {
      const [left, right] = pair(sandbox, calls, 'stream');
      calls.sendDescriptors(left, [sandbox.open('unix', 'stream').fd], BYTE);
      return calls.receiveDescriptors(right)?.fds.map((fd) => sandbox.keep(fd)).length === 1;
    },
  },
  splice: {
    absence: 'has no splice, so relay copies the bytes',
    needsNode: true,
    attempt(sandbox, calls) {
      const listener = sandbox.open('ipv4', 'stream');
      sandbox.listen(listener);
      const { client, accepted } = connection(sandbox, [listener]);
      const pipe = calls.takeSplicePipe();
      if (!pipe)
        throw new Error('no pipe of a useful size is to be had; see the sysctl fs.pipe-user-pages-soft');
      try {
        const spliceIn = (): number => {
          calls.send(client, BYTE);
          arrival(() => calls.receive(accepted, Buffer.alloc(1), true));
          return pipe.fill(accepted);
        };
        // Released with the second byte in it, the pipe is closed instead of staying in the pool.
        return spliceIn() === 1 && pipe.drain(accepted) === 1 && spliceIn() === 1;
      } finally {
        pipe.release();
      }
    },
  },
  batches: {
    absence: 'takes a system call for each datagram of a batch',
    needsNode: true,
    attempt(sandbox, calls) {
      const socket = echoingSocket(sandbox);
      calls.sendMany(socket, {
        payloads: [BYTE, TWO_BYTES],
        routes: [undefined, undefined],
        mayBundle: true,
        sent: 0,
      });
      const read = calls.openBatchReader(socket);
      const lengths: number[] = [];
      while (lengths.length < 2) lengths.push(...arrival(read).map(({ data }) => data.length));
      return lengths.join() === '1,2';
    },
  },
  ipv6: {
    absence: 'has no IPv6',
    attempt(sandbox, calls) {
      // A container often has IPv6 sockets, but no address for them.
      calls.bind(sandbox.open('ipv6', 'stream').fd, { address: '::1', family: 'IPv6', port: 0 });
      return true;
    },
    lackedOn: { EAFNOSUPPORT: 'has no IPv6', EADDRNOTAVAIL: 'has no IPv6 address on loopback' },
  },
  filters: {
    absence: 'cannot run a filter on the packets of a socket',
    attempt(sandbox, calls) {
      const socket = echoingSocket(sandbox);
      // A filter that cuts a datagram short shows at once, where one that drops it would have to be waited for.
      calls.filters.attach(socket.fd, returning(UDP_HEADER_BYTES + 1));
      calls.send(socket.fd, TWO_BYTES);
      return arrival(() => calls.receive(socket.fd, Buffer.alloc(TWO_BYTES.length))) === 1;
    },
  },
  multipath: {
    absence: 'has no Multipath TCP for ordinary sockets',
    attempt(sandbox) {
      const socket = openMultipath((protocol) => sandbox.open('ipv4', 'stream', protocol));
      // An emulator may ignore the protocol.
      return isMultipath(socket);
    },
  },
  namespaces: {
    absence: 'has no network namespaces',
    riskyCall: 'setns',
    attempt: (_, calls) => calls.inNamespace(undefined, () => true),
    lackedOn: { ENOENT: 'has no network namespaces, or /proc is not mounted' },
  },
  errorQueue: {
    absence: 'keeps no queue of the errors that datagrams meet',
    needsNode: true,
    attempt(sandbox, calls) {
      const socket = sandbox.open('ipv4', 'datagram');
      optionNamed('receiveErrors').set(socket, true);
      calls.bind(socket.fd, { address: '127.0.0.1', family: 'IPv4', port: 0 });
      try {
        // With its headers this is more than IP carries, so the kernel queues an error and sends nothing.
        calls.send(socket.fd, Buffer.alloc(0xffff), { to: socket.localAddress() });
      } catch (error) {
        if (!hasCode(error, 'EMSGSIZE')) throw error;
      }
      return takeQueuedError(socket)?.code === 'EMSGSIZE';
    },
  },
  inspect: {
    absence: "cannot duplicate another process's sockets",
    riskyCall: 'pidfd_getfd',
    attempt(sandbox, calls) {
      const self = calls.openProcess(process.pid);
      try {
        const duplicate = self.duplicate(sandbox.open('ipv4', 'datagram').fd);
        return duplicate !== undefined && calls.shapeOf(sandbox.keep(duplicate)).type === 'datagram';
      } finally {
        self.close();
      }
    },
  },
};

/** Why the system lacks a feature whatever its kernel, if it does. This opens nothing. */
export function whyAbsent(name: FeatureName): string | undefined {
  const { absence, needsNode } = FEATURES[name];
  if (needsNode && RUNTIME !== 'node') return `it needs Node.js, and this is ${RUNTIME_TITLE}`;
  const noKernel = whyNoKernel();
  if (noKernel !== undefined) return noKernel;
  const isPresent = platform().features.includes(name) && hasCallsFor(kernel(), name);
  return isPresent ? undefined : `${systemName()} ${absence}`;
}

function judge(error: unknown, { lackedOn }: Feature): Verdict {
  const { code = '', message } = error as NodeJS.ErrnoException;
  if (lackedOn?.[code]) return lacking(`${kernelName()} ${lackedOn[code]}`);
  if (hasCode(error, 'ENOSYS', 'ENOTSUP', 'ENOPROTOOPT'))
    return lacking(`${kernelName()} does not have it: ${message}`);
  if (hasCode(error, 'EPERM', 'EACCES'))
    return hindered(`this process lacks the privilege to use it: ${message}`);
  // Without loopback a further trial would fare no better, so this answer is remembered.
  if (error instanceof SilentLoopback || hasCode(error, 'ENETUNREACH', 'EADDRNOTAVAIL'))
    return hindered(`it could not be tried: ${message}`);
  return untried(error);
}

export function tryFeature(name: FeatureName): Verdict {
  const absence = whyAbsent(name);
  if (absence !== undefined) return lacking(absence);
  const { riskyCall } = FEATURES[name];
  if (riskyCall && isUnderSeccomp())
    return hindered(
      `it was not tried, since this process has a seccomp filter, which may end it for ${riskyCall}`,
    );
  try {
    const works = Sandbox.run((sandbox) => FEATURES[name].attempt(sandbox, kernel() as Required<Kernel>));
    return works ? WORKS : lacking(`${kernelName()} accepts the calls for it, but they have no effect`);
  } catch (error) {
    return judge(error, FEATURES[name]);
  }
}
