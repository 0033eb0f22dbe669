import type { PlatformName } from '../../platforms/base/socket.js';
import { OPTION_NAMES } from '../../platforms/catalogue/index.js';
import { type CapabilityName, isFeatureName } from '../../platforms/features.js';
import { allPlatforms } from '../../platforms/index.js';
import { describeRefusal } from '../../platforms/refusals.js';

export type Matrix = Record<string, Record<PlatformName, boolean>>;

/** Which system has each of these options and features, in its recent releases. */
export function matrixOf(names: readonly CapabilityName[]): Matrix {
  const platforms = allPlatforms();
  const rowOf = (name: CapabilityName): Record<string, boolean> =>
    Object.fromEntries(
      platforms.map((platform) => [
        platform.name,
        isFeatureName(name) ? platform.features.includes(name) : platform.binding(name) !== undefined,
      ]),
    );
  return Object.fromEntries(names.map((name) => [name, rowOf(name) as Matrix[string]]));
}

/** What each system refuses of the options and sockets that it has, as rows of the subject, the system and the rule. */
export function refusalRows(): [subject: string, system: string, rule: string][] {
  return allPlatforms().flatMap((platform) =>
    [
      ...platform.refusals.map(describeRefusal),
      ...OPTION_NAMES.filter((name) => platform.binding(name)?.family === 'ipv4').map(
        (name) => [name, 'It is ENOTSUP on an IPv6 socket'] as const,
      ),
    ].map(([subject, rule]): [string, string, string] => [subject, platform.title, rule]),
  );
}
