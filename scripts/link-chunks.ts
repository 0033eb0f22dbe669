/**
 * Makes `dist` of esbuild's output. esbuild makes a chunk for each set of entries that share code, and each further file
 * costs a program's start time, so Rollup joins them into one for each layer.
 */
import { chmodSync, readFileSync, writeFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { basename, resolve } from 'node:path';
import { transformSync } from 'esbuild';
import { type GetModuleInfo, type OutputOptions, rollup } from 'rollup';

const PARSER_LICENSE = readFileSync('node_modules/jsonc-parser/LICENSE.md', 'utf8');

/** The entries that load a module as they start. The supervisor's primary, which is loaded late, counts as one. */
function usersOf(id: string, infoOf: GetModuleInfo): string[] {
  const { importers = [], isEntry, dynamicImporters = [] } = infoOf(id) ?? {};
  if (isEntry) return [basename(id, '.js')];
  return dynamicImporters.length > 0 ? ['primary'] : importers.flatMap((each) => usersOf(each, infoOf));
}

/** A chunk imports only from those that are named before it. `undefined` leaves the code in its one entry. */
function chunkFor(users: ReadonlySet<string>): string | undefined {
  if (users.has('options')) return users.size > 1 ? 'kernel' : undefined;
  if (users.has('index')) return users.has('preload') || users.has('register') ? 'sockets' : 'library';
  if (users.size === 1 && !users.has('primary')) return undefined;
  if (users.has('preload')) return users.has('register') ? 'sockets' : 'protocol';
  return users.has('register') ? 'config' : 'primary';
}

function finish(code: string, isForBundlers: boolean): string {
  const linked = code
    // esbuild renames `require` as it splits, and file tracers follow only the plain form.
    .replace('__require("koffi")', 'require("koffi")')
    // webpack replaces a `createRequire` that it sees imported, and cannot follow ours.
    .replace(
      /import (\{[^}]*\}) from 'node:module';/,
      "import { Module } from 'node:module'; const $1 = Module;",
    )
    // In a program that esbuild has bundled as an ES module, `require` throws. Node 20.16 and later have another way.
    .replace(/\brequire\(('node:[\w/]+')\)/g, '(process.getBuiltinModule?.($1) ?? $&)');
  // Reading the code is the largest cost of a first socket. Top-level names stay, and lines stay short, for stack traces.
  // Without whitespace, the comments that tell a bundler what it may leave out would go too.
  const small = transformSync(linked, {
    minifyIdentifiers: true,
    minifySyntax: true,
    minifyWhitespace: !isForBundlers,
    lineLimit: 120,
    target: 'node20',
  }).code;
  const hasParser = code.includes('function createScanner(');
  return hasParser ? `${small}/*! This file includes parts of jsonc-parser.\n\n${PARSER_LICENSE}*/\n` : small;
}

async function link(
  folder: string,
  entries: string[],
  extension: string,
  output: OutputOptions,
): Promise<void> {
  const bundle = await rollup({
    input: entries.map((entry) => `${folder}/${entry}.js`),
    external: /^node:/,
    treeshake: false,
    plugins: [{ name: 'finish', renderChunk: (code) => finish(code, output.format === 'es') }],
  });
  await bundle.write({
    entryFileNames: `[name].${extension}`,
    chunkFileNames: `chunk-[name].${extension}`,
    manualChunks: (id, { getModuleInfo }) => chunkFor(new Set(usersOf(id, getModuleInfo))),
    hoistTransitiveImports: false,
    // Without these, each export would be a getter, and `import()` would start Node's loader of ES modules.
    externalLiveBindings: false,
    dynamicImportInCjs: false,
    ...output,
  });
}

export async function linkChunks(folder: string): Promise<void> {
  const library = ['index', 'options', 'register'];
  await link(folder, [...library, 'preload', 'cli'], 'cjs', { dir: 'dist', format: 'cjs' });
  // Only bundlers take these, through the `module` condition, since they cannot leave out unused parts of CommonJS.
  await link(folder, library, 'js', { dir: 'dist/module', format: 'es' });
  chmodSync('dist/cli.cjs', 0o755);

  // Node's ES modules stand on the CommonJS ones, so that a process has one copy of the package.
  const write = (name: string, source: string): void => writeFileSync(`dist/${name}`, `${source}\n`);
  for (const entry of ['index', 'options']) {
    const path = resolve(`dist/${entry}.cjs`);
    const names = Object.keys(createRequire(path)(path) as object);
    write(`${entry}.js`, `import api from './${entry}.cjs';\nexport const { ${names.join(', ')} } = api;`);
    // The bundler of the types exports each class as a value, also one that only names a type here.
    write(
      `${entry}.d.cts`,
      `export { ${names.join(', ')} } from './${entry}-types.cjs';\nexport type * from './${entry}-types.cjs';`,
    );
    write(`${entry}.d.ts`, `export * from './${entry}.cjs';`);
  }
  write('import.cjs', 'module.exports = (url) => import(url);');
  write('register.d.cts', 'export {};');
}
