import { onTestFinished } from 'vitest';
import { kernel } from '../../native/system.js';

/** Puts other members in the kernel until the test ends. `undefined` removes one, as on a system that lacks it. */
export function withKernel(members) {
  const before = Object.fromEntries(Object.keys(members).map((name) => [name, kernel()[name]]));
  Object.assign(kernel(), members);
  onTestFinished(() => void Object.assign(kernel(), before));
}
