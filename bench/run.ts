/** `npm run bench [-- name…]` runs each folder here that has an index.ts, and exits 1 if a target is missed. */
import { existsSync, mkdirSync, readdirSync, writeFileSync } from 'node:fs';
import { cpus, release } from 'node:os';
import { join } from 'node:path';
import { type Figure, holds, printFigures } from './support/figures.js';
import { BENCH, OUTPUT } from './support/programs.js';

const known = readdirSync(BENCH).filter((name) => existsSync(join(BENCH, name, 'index.ts')));
const asked = process.argv.slice(2);
const unknown = asked.find((name) => !known.includes(name));
if (unknown !== undefined) {
  console.error(`No benchmark is named ${JSON.stringify(unknown)}. There are: ${known.join(', ')}`);
  process.exit(2);
}

console.log(`Node ${process.version}, kernel ${release()}, ${cpus().length} cores of ${cpus()[0]?.model}`);
mkdirSync(OUTPUT, { recursive: true });
for (const name of asked.length > 0 ? asked : known) {
  console.log(`\n${name}`);
  const { run } = (await import(`./${name}/index.js`)) as { run(): Figure[] | Promise<Figure[]> };
  const figures = await run();
  printFigures(figures);
  writeFileSync(join(OUTPUT, `${name}.json`), JSON.stringify(figures, undefined, 2));
  if (!figures.every(holds)) process.exitCode = 1;
}
