/** The things other than options that a system may lack. Each system's module lists those that it has. */
import type { OptionName } from './catalogue/index.js';

/** Something other than an option that a system may lack. */
export type FeatureName =
  | 'balancing'
  | 'steering'
  | 'waiting'
  | 'prepare'
  | 'supervisor'
  | 'unixSockets'
  | 'descriptorPassing'
  | 'splice'
  | 'batches'
  | 'ipv6'
  | 'filters'
  | 'multipath'
  | 'namespaces'
  | 'errorQueue'
  | 'inspect';

/** The name of an option or a feature. */
export type CapabilityName = OptionName | FeatureName;

/** What each feature is built on, so that switching that off takes the feature with it. */
export const FEATURE_NEEDS: Readonly<Record<FeatureName, readonly CapabilityName[]>> = {
  balancing: ['reusePort'],
  steering: ['balancing'],
  waiting: [],
  prepare: [],
  supervisor: ['waiting'],
  unixSockets: [],
  descriptorPassing: ['unixSockets'],
  splice: ['waiting'],
  batches: ['waiting'],
  ipv6: [],
  filters: [],
  multipath: [],
  namespaces: [],
  errorQueue: ['receiveErrors', 'waiting'],
  inspect: [],
};

export const FEATURE_NAMES = Object.keys(FEATURE_NEEDS) as readonly FeatureName[];

export const isFeatureName = (name: string): name is FeatureName => Object.hasOwn(FEATURE_NEEDS, name);
