/**
 * Compiling the whole package takes longer than an import should. So `index.cjs` has only the values that must exist
 * at once, and its functions pass their calls on to `library.cjs`, which the first of them loads.
 */
import { writeFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { resolve } from 'node:path';
import { buildSync, type OnLoadResult, type Plugin } from 'esbuild';

/** The modules through which `index.cjs` calls the library. They export functions alone. */
const DEFERRED = ['./src/functions.ts', './src/sockets/owned-calls.ts'];
/** The modules of the exported classes, of which `instanceof` needs there to be one copy. */
const CLASSES = ['./native/socket-error.ts', './src/sockets/owned-socket.ts'];

function exportsOf(path: string): string[] {
  const { metafile } = buildSync({ entryPoints: [path], format: 'esm', write: false, metafile: true });
  return Object.values(metafile.outputs).flatMap(({ exports }) => exports);
}

/** A plugin that builds other code in the place of these modules. */
function replacing(modules: readonly string[], codeFor: (path: string) => string): Plugin {
  const paths = modules.map((module) => resolve(module));
  const load = ({ path }: { path: string }): OnLoadResult | undefined =>
    paths.includes(path) ? { contents: codeFor(path) } : undefined;
  return { name: 'split', setup: (build) => build.onLoad({ filter: /\.ts$/ }, load) };
}

const forwarder = (name: string): string => `
let ${name}Itself;
export function ${name}(...args) {
  return (${name}Itself ??= require('./library.cjs').${name})(...args);
}`;

export const indexPlugin = replacing(DEFERRED, (path) => exportsOf(path).map(forwarder).join(''));

export const libraryPlugin = replacing(
  CLASSES,
  (path) => `export const { ${exportsOf(path).join(', ')} } = require('./index.cjs');`,
);

/**
 * The ES module is a thin cover over the CommonJS one. A program that loads both then has one copy of every class,
 * and one record of which descriptors it owns.
 */
export function writeModuleEntry(): Promise<void> {
  const bundle = resolve('dist/index.cjs');
  const names = Object.keys(createRequire(bundle)(bundle) as object);
  // Not `import`, for which Node would first scan the bundle for its exports.
  const source = `import { createRequire } from 'node:module';

export const { ${names.join(', ')} } = createRequire(import.meta.url)('./index.cjs');
`;
  writeFileSync('dist/index.js', source);
  writeFileSync('dist/index.d.ts', "export * from './index.cjs';\n");
  return Promise.resolve();
}
