/** What importing the package adds to an empty program. */
import { execFileSync } from 'node:child_process';
import { mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { type Figure, median } from '../support/figures.js';
import { OUTPUT } from '../support/programs.js';

const ROUNDS = 61;
const KINDS = [
  { what: 'import', extension: 'mjs', source: "import 'sockwright';" },
  { what: 'require', extension: 'cjs', source: "require('sockwright');" },
];

function save(name: string, source: string): string {
  mkdirSync(OUTPUT, { recursive: true });
  writeFileSync(join(OUTPUT, name), source);
  return join(OUTPUT, name);
}

function millisecondsToRun(program: string): number {
  const start = performance.now();
  execFileSync(process.execPath, [program], { stdio: 'ignore' });
  return performance.now() - start;
}

export function run(): Figure[] {
  return KINDS.map(({ what, extension, source }) => {
    const [empty, importing] = [save(`empty.${extension}`, ''), save(`importing.${extension}`, source)];
    const differences = Array.from(
      { length: ROUNDS },
      () => millisecondsToRun(importing) - millisecondsToRun(empty),
    );
    return { what: `${what}, over an empty program`, value: median(differences), unit: 'ms', atMost: 15 };
  });
}
