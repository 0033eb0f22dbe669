import { createRequire } from 'node:module';

/** For a module that is slow to load, and that most programs never need. */
export const requireLazily: NodeJS.Require = createRequire(import.meta.url);
