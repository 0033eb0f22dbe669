/** The CPU of passing a socket to another process, beside `child.send`. */
import { execFileSync } from 'node:child_process';
import { comparison, type Figure } from '../support/figures.js';
import { buildProgram } from '../support/programs.js';
import type { Measured } from './measure.js';

const TIME_LIMIT_MS = 120_000;

export function run(): Figure[] {
  const program = buildProgram(new URL('measure.ts', import.meta.url));
  const output = execFileSync(process.execPath, [program], { timeout: TIME_LIMIT_MS });
  const { sockwright, childSend } = JSON.parse(output.toString()) as Measured;
  const inUs = (samples: number[]): number[] => samples.map((ns) => ns / 1000);
  return comparison('CPU per descriptor passed', 'child.send', 'µs', [inUs(sockwright), inUs(childSend)], {
    atMost: 0.2,
  });
}
