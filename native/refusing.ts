/** Holds a call to what the system refuses, as `platforms/refusals.ts` describes it. */
import { invalidValue, outOfRange, show } from '../platforms/base/arguments.js';
import type { OptionName } from '../platforms/catalogue/index.js';
import type { Platform } from '../platforms/platform.js';
import type { Role } from '../platforms/refusals.js';
import { withContext } from './errors/context.js';
import type { SocketRef } from './socket-ref.js';
import { errors, platform } from './system.js';

/** Throws if the system refuses this valid value: on any socket, or on one in any of these roles. */
export function checkNotRefused(
  system: Platform,
  option: OptionName,
  value: unknown,
  ...roles: Role[]
): void {
  for (const refusal of system.refusals) {
    if (refusal.option !== option || !refusal.refuses(value)) continue;
    if (!refusal.role) {
      const name = `${option} on ${refusal.system}`;
      if (typeof value === 'number') throw outOfRange(name, refusal.expected, value);
      throw invalidValue(`${name} must be ${refusal.expected}; received ${show(value)}`);
    }
    if (roles.includes(refusal.role))
      throw withContext(
        errors().refusal('ENOTSUP', 'setsockopt', `on ${refusal.system}, ${refusal.reason}`),
        { option },
      );
  }
}

/** The value of an option, or `undefined` if the socket or the running kernel does not have it. */
function valueOn(socket: SocketRef, option: OptionName): unknown {
  try {
    return platform().binding(option)?.get(socket);
  } catch {
    return undefined;
  }
}

/** For a socket that is about to take a role. The kernel is asked, since its options may have been set by number. */
export function checkFitsRole(socket: SocketRef, role: Role): void {
  for (const refusal of platform().refusals)
    if (refusal.option && refusal.role === role && socket.type === 'stream')
      checkNotRefused(platform(), refusal.option, valueOn(socket, refusal.option), role);
}
