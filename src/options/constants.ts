import { currentConstants } from '../../native/system.js';
import type { ConstantName } from '../../platforms/generated/names.js';

/** This system's levels and options, by C name. One that only other systems have is `undefined` here. */
export const constants = Object.freeze(currentConstants()) as Readonly<Record<ConstantName, number>>;
