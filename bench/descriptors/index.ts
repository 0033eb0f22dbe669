/** The CPU of passing a socket to another process, beside `child.send`. */
import { execFileSync } from 'node:child_process';
import { type Figure, median, medianRatio } from '../support/figures.js';
import { buildProgram } from '../support/programs.js';
import type { Measured } from './measure.js';

const TIME_LIMIT_MS = 120_000;

export function run(): Figure[] {
  const program = buildProgram(new URL('measure.ts', import.meta.url));
  const output = execFileSync(process.execPath, [program], { timeout: TIME_LIMIT_MS });
  const { sockwright, childSend } = JSON.parse(output.toString()) as Measured;
  const title = 'CPU per descriptor passed';
  return [
    { what: `${title}: sockwright`, value: median(sockwright) / 1000, unit: 'µs' },
    { what: `${title}: child.send`, value: median(childSend) / 1000, unit: 'µs' },
    {
      what: `${title}: to child.send`,
      value: medianRatio(sockwright, childSend),
      unit: 'times',
      atMost: 0.2,
    },
  ];
}
