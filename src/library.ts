/** The entry of `library.cjs`: all that `index.cjs` loads on the first call. */
export * from './functions.js';
export * from './sockets/owned-calls.js';
