/** A system with some of what it has taken away, so that a user's tests can run the paths of a poorer one. */
import type { PlatformName } from './base/socket.js';
import type { Binding } from './bindings/binding.js';
import type { OptionName } from './catalogue/index.js';
import { type CapabilityName, FEATURE_NEEDS, isFeatureName } from './features.js';
import { platformFor } from './index.js';
import type { Platform } from './platform.js';

export interface Restrictions {
  /** Whatever this system lacks is taken away. */
  readonly simulated?: PlatformName;
  readonly disabled?: readonly CapabilityName[];
}

/** Numbers, units and meanings stay those of `real`, whose kernel still gets the calls. */
export function restrictPlatform(real: Platform, { simulated, disabled = [] }: Restrictions): Platform {
  if (simulated === undefined && disabled.length === 0) return real;
  const model = simulated === undefined ? real : (platformFor(simulated, 'x64') as Platform);

  function binding(name: OptionName): Binding<unknown> | undefined {
    const [own, modelled] = [real.binding(name), model.binding(name)];
    if (!own || !modelled || disabled.includes(name)) return undefined;
    const { family, perConnection } = modelled;
    return { ...own, ...(family && { family }), ...(perConnection && { perConnection }) };
  }

  const has = (name: CapabilityName): boolean =>
    isFeatureName(name)
      ? [real, model].every(({ features }) => features.includes(name)) &&
        !disabled.includes(name) &&
        FEATURE_NEEDS[name].every(has)
      : binding(name) !== undefined;

  return {
    ...real,
    binding,
    ...(model.sharesByTurns && { sharesByTurns: true }),
    features: real.features.filter(has),
    refusals: [...new Set([...real.refusals, ...model.refusals])],
    hasAbstractUnixSockets: real.hasAbstractUnixSockets && model.hasAbstractUnixSockets,
    notInherited: model.notInherited && real.notInherited,
    lastTraffic: model.lastTraffic && has('tcpInfo') ? real.lastTraffic : undefined,
  };
}
