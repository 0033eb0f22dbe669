/** `SOCKWRIGHT_SIMULATE` and `SOCKWRIGHT_DISABLE`: reading them, and taking calls out of a kernel. */
import type { SocketFamily, SocketType } from '../platforms/base/socket.js';
import { type FeatureName, FEATURE_NAMES } from '../platforms/features.js';
import { checkCapabilityName, checkPlatformName } from '../platforms/names.js';
import type { Platform } from '../platforms/platform.js';
import type { Restrictions } from '../platforms/restrict.js';
import type { SystemErrors } from './errors/system-errors.js';
import type { Kernel } from './kernel.js';
import { setProgram } from './linux/programs.js';

/** The calls that go with a feature. Their callers take an absent one for a system that lacks it. */
const FEATURE_CALLS: { readonly [Name in FeatureName]?: readonly (keyof Kernel)[] } = {
  waiting: ['watch', 'watchBorrowed'],
  steering: ['steer'],
  unixSockets: ['socketPair'],
  descriptorPassing: ['sendDescriptors', 'receiveDescriptors'],
  splice: ['takeSplicePipe'],
  batches: ['sendMany', 'openBatchReader'],
  filters: ['filters'],
  namespaces: ['inNamespace'],
  inspect: ['openProcess'],
};

export const hasCallsFor = (kernel: Kernel, name: FeatureName): boolean =>
  name === 'waiting'
    ? kernel.watch !== undefined
    : (FEATURE_CALLS[name]?.every((call) => kernel[call] !== undefined) ?? true);

/** An empty variable counts as unset, since that is how a CI matrix leaves one out. */
function readVariable<T>(variable: string, parse: (text: string) => T): T | undefined {
  const text = process.env[variable]?.trim();
  try {
    return text ? parse(text) : undefined;
  } catch (error) {
    (error as Error).message = `${variable}: ${(error as Error).message}`;
    throw error;
  }
}

/** Throws for an unknown name. */
export function readRestrictions(): Restrictions {
  const simulated = readVariable('SOCKWRIGHT_SIMULATE', checkPlatformName);
  const disabled = readVariable('SOCKWRIGHT_DISABLE', (text) =>
    [...new Set(text.split(/[\s,]+/))].filter(Boolean).map(checkCapabilityName),
  );
  return { ...(simulated && { simulated }), ...(disabled?.length && { disabled }) };
}

/** The settings as a shell would have them, such as `SOCKWRIGHT_SIMULATE=win32`. */
export const showRestrictions = ({
  simulated,
  disabled,
}: {
  simulated?: string;
  disabled?: readonly string[];
}): string[] => [
  ...(simulated ? [`SOCKWRIGHT_SIMULATE=${simulated}`] : []),
  ...(disabled ? [`SOCKWRIGHT_DISABLE=${disabled.join(',')}`] : []),
];

/** Has Linux give every connection or datagram of a shared port to the first socket, as a system without balancing does. */
function stopBalancing(kernel: Kernel, { headers }: Platform): void {
  const { bind } = kernel;
  const first = [{ code: headers.number('BPF_RET'), jt: 0, jf: 0, k: 0 }];
  kernel.afterJoiningPort = (fd): void => {
    try {
      setProgram(headers, kernel, fd, 'SO_ATTACH_REUSEPORT_CBPF', first);
    } catch {
      // The socket shares no port.
    }
  };
  kernel.bind = (fd, address): void => {
    bind(fd, address);
    if (kernel.shapeOf(fd).type === 'datagram') kernel.afterJoiningPort?.(fd);
  };
}

/** Leaves `kernel` with the calls of the platform's features and of no others, and has it refuse what that refuses. */
export function restrictKernel(kernel: Kernel, platform: Platform, errors: SystemErrors): void {
  const { features } = platform;
  for (const name of FEATURE_NAMES.filter((each) => !features.includes(each)))
    for (const call of FEATURE_CALLS[name] ?? []) Reflect.deleteProperty(kernel, call);
  if (platform.name === 'linux' && !features.includes('balancing') && platform.binding('reusePort'))
    stopBalancing(kernel, platform);
  const refused = platform.refusals.flatMap((refusal) => (refusal.option ? [] : [refusal]));
  if (features.includes('ipv6') && refused.length === 0) return;
  function check(syscall: string, family: SocketFamily | number, type: SocketType): void {
    // A kernel without IPv6 gives this code, and it is the one on which programs fall back to IPv4.
    if (family === 'ipv6' && !features.includes('ipv6'))
      throw errors.refusal('EAFNOSUPPORT', syscall, 'SOCKWRIGHT_DISABLE has switched IPv6 off');
    const refusal = refused.find((each) => each.family === family && each.type === type);
    if (refusal) throw errors.refusal('ENOTSUP', syscall, `${refusal.system} ${refusal.reason}`);
  }
  const { socket, socketPair } = kernel;
  kernel.socket = (family, type, protocol): number => (
    check('socket', family, type),
    socket(family, type, protocol)
  );
  if (socketPair)
    kernel.socketPair = (type): [number, number] => (check('socketpair', 'unix', type), socketPair(type));
}
