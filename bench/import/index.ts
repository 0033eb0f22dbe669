/** What importing the package adds to an empty program. */
import { execFileSync } from 'node:child_process';
import { mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { type Figure, median } from '../support/figures.js';
import { OUTPUT } from '../support/programs.js';

const ROUNDS = 61;
const FIRST_SOCKET = "(await tcp().reusePort().bind('127.0.0.1:0').listen()).close();";
const PROGRAMS = [
  { what: 'import', extension: 'mjs', source: "import 'sockwright';", atMost: 15 },
  { what: 'require', extension: 'cjs', source: "require('sockwright');", atMost: 15 },
  {
    what: 'import and a first listener',
    extension: 'mjs',
    source: `import { tcp } from 'sockwright'; ${FIRST_SOCKET}`,
  },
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
  return PROGRAMS.map(({ what, extension, source, atMost }) => {
    const [empty, importing] = [save(`empty.${extension}`, ''), save(`importing.${extension}`, source)];
    const differences = Array.from(
      { length: ROUNDS },
      () => millisecondsToRun(importing) - millisecondsToRun(empty),
    );
    return { what: `${what}, over an empty program`, value: median(differences), unit: 'ms', atMost };
  });
}
