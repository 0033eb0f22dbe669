/**
 * `npm run bench [-- name… --publish]` runs each folder here that has an index.ts, and exits 1 if a target is missed.
 * `--publish` then rewrites docs/performance.md.
 */
import { existsSync, mkdirSync, readdirSync, writeFileSync } from 'node:fs';
import { cpus, release } from 'node:os';
import { join } from 'node:path';
import { type Figure, holds, printFigures } from './support/figures.js';
import { BENCH, OUTPUT } from './support/programs.js';
import { publish } from './support/publish.js';

const known = readdirSync(BENCH).filter((name) => existsSync(join(BENCH, name, 'index.ts')));
const asked = process.argv.slice(2).filter((argument) => argument !== '--publish');
const unknown = asked.find((name) => !known.includes(name));
if (unknown !== undefined) {
  console.error(`No benchmark is named ${JSON.stringify(unknown)}. There are: ${known.join(', ')}`);
  process.exit(2);
}

const machine = `Node ${process.versions.node}, Linux ${/^\d+\.\d+/.exec(release())?.[0]} and ${cpus().length} cores of ${cpus()[0]?.model}`;
console.log(machine);
mkdirSync(OUTPUT, { recursive: true });
for (const name of asked.length > 0 ? asked : known) {
  console.log(`\n${name}`);
  const { run } = (await import(`./${name}/index.js`)) as { run(): Figure[] | Promise<Figure[]> };
  const figures = await run();
  printFigures(figures);
  writeFileSync(join(OUTPUT, `${name}.json`), JSON.stringify(figures, undefined, 2));
  if (!figures.every(holds)) process.exitCode = 1;
}
if (process.argv.includes('--publish')) await publish(machine);
