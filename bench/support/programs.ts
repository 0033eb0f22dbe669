/** Builds the programs that are measured, so that no TypeScript loader is in their process. */
import { execFileSync } from 'node:child_process';
import { mkdirSync } from 'node:fs';
import { join, relative } from 'node:path';
import { fileURLToPath } from 'node:url';
import { buildSync } from 'esbuild';

export const BENCH = fileURLToPath(new URL('..', import.meta.url));
export const OUTPUT = join(BENCH, '..', '.cache', 'bench');

function outputFor(source: string, extension: string): string {
  mkdirSync(OUTPUT, { recursive: true });
  return join(
    OUTPUT,
    relative(BENCH, source)
      .replace(/[\\/]/g, '-')
      .replace(/\.\w+$/, extension),
  );
}

/** Returns the path of a plain ES module, which imports the built package. */
export function buildProgram(source: URL): string {
  const path = fileURLToPath(source);
  const outfile = outputFor(path, '.mjs');
  buildSync({
    entryPoints: [path],
    outfile,
    bundle: true,
    packages: 'external',
    platform: 'node',
    format: 'esm',
  });
  return outfile;
}

/** Returns the path of the executable. */
export function buildC(source: URL): string {
  const path = fileURLToPath(source);
  const executable = outputFor(path, '');
  execFileSync('cc', ['-O2', '-pthread', '-o', executable, path], { stdio: 'inherit' });
  return executable;
}
