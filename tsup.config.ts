import { rmSync } from 'node:fs';
import { defineConfig, type Options } from 'tsup';
import { indexPlugin, libraryPlugin, writeModuleEntry } from './scripts/split-build.js';

// tsup's own cleaning runs beside each build, and would remove what the others have written.
rmSync('dist', { recursive: true, force: true });

const COMMON: Options = { format: 'cjs', target: 'node20', shims: true, removeNodeProtocol: false };

export default defineConfig([
  {
    ...COMMON,
    entry: { index: 'src/index.ts' },
    external: ['./library.cjs'],
    esbuildPlugins: [indexPlugin],
    dts: true,
    onSuccess: writeModuleEntry,
  },
  {
    ...COMMON,
    entry: { library: 'src/library.ts' },
    external: ['./index.cjs'],
    esbuildPlugins: [libraryPlugin],
  },
  { ...COMMON, entry: { cli: 'src/cli/main.ts', preload: 'src/supervisor/preload.ts' } },
]);
