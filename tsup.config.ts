import { rmSync } from 'node:fs';
import { basename, join } from 'node:path';
import type { Plugin } from 'esbuild';
import { defineConfig, type Options } from 'tsup';
import type { PlatformName } from './platforms/base/socket.js';
import { TABLES } from './platforms/tables.js';
import { linkChunks } from './scripts/link-chunks.js';

const PIECES = '.cache/pieces';
const LIBRARY = { index: 'src/index.ts', options: 'src/entries/options.ts' };

// tsup's own cleaning runs beside the build of the types, and would remove the entries.
for (const folder of ['dist', PIECES]) rmSync(folder, { recursive: true, force: true });

/** jsonc-parser builds tables for its formatter as it loads, and sockwright formats nothing. */
const withoutFormatterTables: Plugin = {
  name: 'without-formatter-tables',
  setup: (build) =>
    build.onResolve({ filter: /^\.\/string-intern$/ }, ({ resolveDir, path }) => ({
      path: join(resolveDir, `${path}.js`),
      sideEffects: false,
    })),
};

/** V8 reads JSON many times faster than code, and skips the strings of other systems without parsing them. */
const tablesAsJson: Plugin = {
  name: 'tables-as-json',
  setup: (build) =>
    build.onLoad({ filter: /generated[\\/]\w+\.ts$/ }, ({ path }) => {
      const name = basename(path, '.ts') as PlatformName;
      const json = JSON.stringify(JSON.stringify(TABLES[name]()));
      return { contents: `export const ${name}Tables = () => JSON.parse(${json});` };
    }),
};

export default defineConfig(({ dts }): Options[] => [
  {
    entry: {
      ...LIBRARY,
      register: 'src/entries/register.ts',
      preload: 'src/entries/preload.ts',
      cli: 'src/entries/cli.ts',
    },
    format: 'esm',
    outDir: PIECES,
    target: 'node20',
    removeNodeProtocol: false,
    inject: ['scripts/import-meta.ts'],
    define: { 'import.meta': 'importMeta' },
    esbuildOptions(options): void {
      // The parser is built in from its ES modules, because bundlers cannot follow the imports of its main file.
      options.mainFields = ['module', 'main'];
    },
    esbuildPlugins: [withoutFormatterTables, tablesAsJson],
    onSuccess: () => linkChunks(PIECES),
  },
  ...(dts === false
    ? []
    : [
        {
          entry: { 'index-types': LIBRARY.index, 'options-types': LIBRARY.options },
          format: 'cjs' as const,
          dts: { only: true },
        },
      ]),
]);
