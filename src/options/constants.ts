import { currentConstants } from '../../native/system.js';
import type { ConstantName } from '../../platforms/generated/names.js';

/** This system's levels, options, families, protocols and message flags, by C name. One that it lacks is `undefined`. */
export const constants = /* @__PURE__ */ Object.freeze(/* @__PURE__ */ currentConstants()) as Readonly<
  Record<ConstantName, number>
>;
