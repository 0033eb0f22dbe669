/** Which JavaScript runtime this is. Bun and Deno imitate Node's modules, but not its handles or its event loop. */

export type RuntimeName = 'node' | 'bun' | 'deno';

export const RUNTIME: RuntimeName = process.versions.bun ? 'bun' : process.versions.deno ? 'deno' : 'node';

/** The runtime, as messages name it. */
export const RUNTIME_TITLE: string = { node: 'Node.js', bun: 'Bun', deno: 'Deno' }[RUNTIME];
