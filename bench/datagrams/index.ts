/** The CPU of `receiveBatches` and `sendBatch`, beside `dgram`. */
import { execFileSync } from 'node:child_process';
import { comparison, type Figure } from '../support/figures.js';
import { buildProgram } from '../support/programs.js';
import type { Measured, Samples } from './measure.js';

const TIME_LIMIT_MS = 120_000;

function figuresFor(
  title: string,
  { sockwright, dgram }: Samples,
  target: Pick<Figure, 'atMost'> = {},
): Figure[] {
  return comparison(title, 'dgram', 'ns', [sockwright, dgram], target);
}

export function run(): Figure[] {
  const program = buildProgram(new URL('measure.ts', import.meta.url));
  const output = execFileSync(process.execPath, [program], { timeout: TIME_LIMIT_MS });
  const { receive, receiveInfo, send, sendMixed } = JSON.parse(output.toString()) as Measured;
  return [
    ...figuresFor('CPU per datagram received', receive, { atMost: 0.33 }),
    ...figuresFor('CPU per datagram received, with packet info', receiveInfo),
    ...figuresFor('CPU per datagram sent, equal sizes', send, { atMost: 0.33 }),
    ...figuresFor('CPU per datagram sent, mixed sizes', sendMixed),
  ];
}
