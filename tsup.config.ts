import { rmSync } from 'node:fs';
import { join } from 'node:path';
import type { Plugin } from 'esbuild';
import { defineConfig, type Options } from 'tsup';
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
    esbuildPlugins: [withoutFormatterTables],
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
