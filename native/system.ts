/** The only reader of `process.platform`. Nothing here is built before its first use. */
import type os from 'node:os';
import { isPublicNumber, merged } from '../platforms/base/headers.js';
import { gvisor, GVISOR_KERNEL_VERSION } from '../platforms/gvisor.js';
import { platformFor } from '../platforms/index.js';
import { createPlatform, type Platform } from '../platforms/platform.js';
import { restrictPlatform, type Restrictions } from '../platforms/restrict.js';
import { tablesFor } from '../platforms/tables.js';
import { createDarwinKernel, createFreebsdKernel } from './bsd/kernel.js';
import type { SocketError } from './errors/socket-error.js';
import { platformErrors, type SystemErrors } from './errors/system-errors.js';
import { loadLibc } from './ffi/libc.js';
import { settingUp } from './ffi/set-up.js';
import type { Kernel } from './kernel.js';
import { createLinuxKernel } from './linux/kernel.js';
import { createPosixKernel } from './posix/kernel.js';
import { requireLazily } from './require-lazily.js';
import { readRestrictions, restrictKernel, showRestrictions } from './restrictions.js';
import { RUNTIME } from './runtime.js';
import { createWinsockKernel } from './winsock/kernel.js';
import { loadWinsock } from './winsock/library.js';

let foundRestrictions: Restrictions | undefined;
let foundPlatform: Platform | null | undefined;
let builtErrors: SystemErrors | undefined;
let builtKernel: Kernel | undefined;

/** What the environment has taken away. It is read once, and an unknown name in it throws at every call. */
export function restrictions(): Restrictions {
  return (foundRestrictions ??= readRestrictions());
}

const isGvisor = (): boolean =>
  process.platform === 'linux' && (requireLazily('node:os') as typeof os).version() === GVISOR_KERNEL_VERSION;

function findPlatform(): Platform | null {
  const real = isGvisor()
    ? createPlatform(gvisor, process.arch)
    : platformFor(process.platform, process.arch);
  const takenAway = restrictions();
  return real ? restrictPlatform(real, takenAway) : null;
}

/** `undefined` on a system without tables. */
export function currentPlatform(): Platform | undefined {
  if (foundPlatform === undefined) foundPlatform = findPlatform();
  return foundPlatform ?? undefined;
}

/** The public numbers of this system. It needs no more of the package than the tables. */
export function currentConstants(): Record<string, number> {
  const [common, specific] = tablesFor(process.platform, process.arch) ?? [];
  const constants = merged(common?.options, specific?.options);
  for (const numbers of [common?.numbers, specific?.numbers])
    for (const name in numbers) if (isPublicNumber(name)) constants[name] = numbers[name] as number;
  return Object.setPrototypeOf(constants, Object.prototype) as typeof constants;
}

/** This system, as messages name it. */
export function systemName(): string {
  const platform = currentPlatform();
  if (!platform) return `${process.platform} on ${process.arch}`;
  const settings = showRestrictions(restrictions()).join(' and ');
  return `${platform.title} (${platform.name})${settings && ` with ${settings}`}`;
}

/** The running kernel, for a message about what it lacks although its system has it. */
export const kernelName = (): string => `this kernel of ${platform().title} (${describeRuntime().kernel})`;

/** For reports. It answers also on a system without tables. */
export function describeRuntime(): { platform: string; arch: string; kernel: string; runtime: string } {
  const runtime = `${RUNTIME} ${process.versions[RUNTIME]}`;
  const kernel = (requireLazily('node:os') as typeof os).release();
  return { platform: process.platform, arch: process.arch, kernel, runtime };
}

export function errors(): SystemErrors {
  return (builtErrors ??= platformErrors(currentPlatform()));
}

/** The `ENOTSUP` for something that this system lacks. */
export function unsupported(syscall: string, what: string): SocketError {
  return errors().refusal('ENOTSUP', syscall, `${systemName()} does not support ${what}`);
}

export function platform(): Platform {
  const found = currentPlatform();
  if (!found) throw errors().refusal('ENOTSUP', 'socket', `sockwright has no tables for ${systemName()}`);
  return found;
}

function buildKernel(target: Platform): Kernel {
  const { headers } = target;
  if (target.name === 'win32')
    return createWinsockKernel({ headers, errors: errors(), libc: loadWinsock(headers) });
  const system = { headers, errors: errors(), libc: loadLibc(headers) };
  if (target.name === 'darwin') return createDarwinKernel(system);
  if (target.name === 'freebsd') return createFreebsdKernel(system);
  // The calls that only Linux has are all left out where another system is simulated, epoll among them.
  const isLinux = target.name === 'linux' && (restrictions().simulated ?? 'linux') === 'linux';
  return isLinux ? createLinuxKernel(system) : createPosixKernel(system);
}

function usableKernel(target: Platform): Kernel {
  const built = buildKernel(target);
  restrictKernel(built, target, errors());
  // Only Node's event loop can be made to watch a descriptor: trying it ends Bun, and Deno never reports.
  if (RUNTIME !== 'node') delete built.watch;
  return built;
}

/** Loads koffi on the first call. */
export function kernel(): Kernel {
  return (builtKernel ??= settingUp(() => usableKernel(platform())));
}
