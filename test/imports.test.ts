// ESLint keeps the folders in order. This does the same for the files inside them.
import { buildSync } from 'esbuild';
import { beforeEach, expect, test } from 'vitest';
import { needs } from './support/needs.js';
import { PROJECT } from './support/programs.js';

beforeEach((t) => needs(t, 'toolchain'));

/** Each file with those that it imports values from. */
function importGraph() {
  const { inputs } = buildSync({
    absWorkingDir: PROJECT,
    entryPoints: ['src/index.ts', 'src/cli/main.ts', 'src/supervisor/preload.ts'],
    outdir: 'unused',
    write: false,
    bundle: true,
    metafile: true,
    format: 'esm',
    platform: 'node',
    packages: 'external',
  }).metafile;
  const local = ({ imports }) => imports.filter(({ external }) => !external).map(({ path }) => path);
  return new Map(Object.entries(inputs).map(([file, input]) => [file, local(input)]));
}

function cyclesIn(graph) {
  const [cycles, cleared] = [[], new Set()];
  function visit(file, path) {
    if (path.includes(file)) return cycles.push([...path.slice(path.indexOf(file)), file].join(' > '));
    if (cleared.has(file)) return;
    for (const next of graph.get(file)) visit(next, [...path, file]);
    cleared.add(file);
  }
  for (const file of graph.keys()) visit(file, []);
  return cycles;
}

test('no file imports itself, however far round', () => {
  const graph = importGraph();
  expect(cyclesIn(graph)).toEqual([]);
  graph.get('platforms/arguments.ts').push('src/index.ts');
  expect(cyclesIn(graph)).not.toEqual([]);
});
