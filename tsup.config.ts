import { rmSync, writeFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { resolve } from 'node:path';
import { defineConfig } from 'tsup';

/**
 * The ES module is a thin cover over the CommonJS one. A program that loads both then has one copy of every class,
 * and one record of which descriptors it owns.
 */
function writeModuleEntry(): Promise<void> {
  const bundle = resolve('dist/index.cjs');
  const names = Object.keys(createRequire(bundle)(bundle) as object);
  // Not `import`, for which Node would scan the whole bundle for its exports, at several times the cost of loading it.
  const source = `import { createRequire } from 'node:module';

export const { ${names.join(', ')} } = createRequire(import.meta.url)('./index.cjs');
`;
  writeFileSync('dist/index.js', source);
  writeFileSync('dist/index.d.ts', "export * from './index.cjs';\n");
  return Promise.resolve();
}

// tsup's own cleaning runs beside the build, and would remove the files written above.
rmSync('dist', { recursive: true, force: true });

export default defineConfig({
  entry: { index: 'src/index.ts', cli: 'src/cli/main.ts', preload: 'src/supervisor/preload.ts' },
  format: 'cjs',
  target: 'node20',
  dts: { entry: 'src/index.ts' },
  shims: true,
  removeNodeProtocol: false,
  onSuccess: writeModuleEntry,
});
