/** What a new process pays to load the package and to use it for the first time, and what a bundle pays in size. */
import { execFileSync } from 'node:child_process';
import { buildSync } from 'esbuild';
import { type Figure, geometricMean, median, ratioOfMeans } from '../support/figures.js';
import { buildProgram } from '../support/programs.js';
import { firstUseProgram, installedProject, type Use } from './first-use.js';

const ROUNDS = 61;
const USES: readonly Use[] = ['koffi', 'option', 'listener'];

const outputOf = (program: string): number => Number(execFileSync(process.execPath, [program]));

function firstUses(project: string, loader: 'require' | 'import'): Figure[] {
  const runs = USES.map((use) => ({ program: firstUseProgram(project, use, loader), times: [] as number[] }));
  // The programs take turns, in an order that alternates.
  for (let round = 0; round < ROUNDS; round++)
    for (const { program, times } of round % 2 === 0 ? runs : runs.toReversed())
      times.push(outputOf(program));
  const [koffi = [], option = [], listener = []] = runs.map(({ times }) => times);
  const rows = (what: string, times: number[], atMost: number): Figure[] => [
    { what: `${loader}, ${what}`, value: geometricMean(times), unit: 'ms' },
    { what: `${loader}, ${what}: to koffi`, value: ratioOfMeans(times, koffi), unit: 'times', atMost },
  ];
  return [
    { what: `${loader}, koffi and one call`, value: geometricMean(koffi), unit: 'ms' },
    ...rows('a first option', option, 2.2),
    ...rows('a first listener', listener, 3.2),
  ];
}

function bundledSize(project: string): Figure {
  const { outputFiles } = buildSync({
    stdin: { contents: "export { setOption } from 'sockwright/options';", resolveDir: project },
    bundle: true,
    minify: true,
    platform: 'node',
    external: ['koffi'],
    write: false,
  });
  const value = (outputFiles[0]?.contents.length as number) / 1000;
  return { what: 'setOption alone, bundled and minified', value, unit: 'KB', atMost: 150 };
}

function firstRelay(): Figure {
  const program = buildProgram(new URL('first-relay.ts', import.meta.url));
  const stalls = Array.from({ length: ROUNDS }, () => outputOf(program));
  return {
    what: "a first relay: the event loop's longest stall",
    value: median(stalls),
    unit: 'ms',
    atMost: 25,
  };
}

export function run(): Figure[] {
  const project = installedProject();
  return [
    ...firstUses(project, 'require'),
    ...firstUses(project, 'import'),
    bundledSize(project),
    firstRelay(),
  ];
}
