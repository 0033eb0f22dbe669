import { describeRuntime, restrictions } from '../../native/system.js';
import { OPTION_NAMES, type OptionName } from '../../platforms/catalogue/index.js';
import { FEATURE_NAMES, type FeatureName } from '../../platforms/features.js';
import { optionNamed } from '../options/option.js';
import type { Capability, Verdict } from '../options/trial.js';
import { tryOption } from '../options/try-option.js';
import { tryFeature } from './features.js';

/** What works on the running system. */
export interface Capabilities {
  /** As `process.platform` names it. */
  readonly platform: string;
  /** As `process.arch` names it. */
  readonly arch: string;
  /** The kernel's release, as `os.release()` gives it. */
  readonly kernel: string;
  /** Its name and version, such as `'node 22.11.0'`. */
  readonly runtime: string;
  /** The system that `SOCKWRIGHT_SIMULATE` names, if it is set. */
  readonly simulated?: string;
  /** The names in `SOCKWRIGHT_DISABLE`, if it is set. */
  readonly disabled?: readonly string[];
  readonly options: Readonly<Record<OptionName, Capability>>;
  readonly features: Readonly<Record<FeatureName, Capability>>;
}

function tryEach<Name extends string>(
  names: readonly Name[],
  attempt: (name: Name) => Verdict,
): Record<Name, Capability> {
  const entries = names.map((name) => {
    const { supported, reason } = attempt(name);
    return [name, reason === undefined ? { supported } : { supported, reason }];
  });
  return Object.fromEntries(entries) as Record<Name, Capability>;
}

/**
 * Tries every option and feature on sockets of its own, which it closes again, and says why one is missing. Each call
 * tries afresh, since privileges and sysctls change. Nothing is sent beyond loopback.
 */
export function capabilities(): Capabilities {
  return {
    ...describeRuntime(),
    ...structuredClone(restrictions()),
    options: tryEach(OPTION_NAMES.toSorted(), (name) => tryOption(name, optionNamed(name).binding)),
    features: tryEach(FEATURE_NAMES, tryFeature),
  };
}
