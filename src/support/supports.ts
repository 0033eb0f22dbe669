import type { Kernel } from '../../native/kernel.js';
import { currentPlatform, kernel } from '../../native/system.js';
import { invalidType, invalidValue, show } from '../../platforms/arguments.js';
import { OPTION_NAMES, type OptionName } from '../../platforms/catalogue/index.js';
import type { Platform } from '../../platforms/platform.js';
import { suggest } from '../../platforms/suggest.js';
import { isOptionName, optionNamed } from '../options/option.js';

const FEATURES = {
  balancing: (platform: Platform): boolean => platform.balancesSharedPorts,
  unixSockets: (): boolean => has('socketPair'),
};

/** Something other than an option that a system may lack. */
export type FeatureName = keyof typeof FEATURES;

export const FEATURE_NAMES = Object.keys(FEATURES) as readonly FeatureName[];

function has(member: keyof Kernel): boolean {
  return kernel()[member] !== undefined;
}

/** Whether this system has the option or feature, privilege aside. An unknown name throws. */
export function supports(name: OptionName | FeatureName): boolean {
  if (typeof name !== 'string') throw invalidType('name', 'the name of an option or a feature', name);
  if (isOptionName(name)) return optionNamed(name).isSupported;
  if (!FEATURE_NAMES.includes(name)) {
    throw invalidValue(
      `Unknown option or feature ${show(name)}${suggest(name, [...OPTION_NAMES, ...FEATURE_NAMES])}`,
    );
  }
  const platform = currentPlatform();
  return platform !== undefined && FEATURES[name](platform);
}
