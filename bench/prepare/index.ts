/** The CPU that a connection costs its client with three prepared options, beside a plain one. */
import { execFileSync } from 'node:child_process';
import { type Figure, median, medianRatio } from '../support/figures.js';
import { buildProgram } from '../support/programs.js';
import type { Measured } from './measure.js';

const TARGET = 1.15;

export function run(): Figure[] {
  const program = buildProgram(new URL('measure.ts', import.meta.url));
  // On one core: waking a server on another costs the client a varying amount that has nothing to do with options.
  const output = execFileSync('taskset', ['-c', '0', process.execPath, program]);
  const us = JSON.parse(output.toString()) as Measured;
  const ratio = (what: string, ours: keyof Measured, plain: keyof Measured): Figure => ({
    what: `${what}: to plain`,
    value: medianRatio(us[ours], us[plain]),
    unit: 'times',
  });
  return [
    { what: 'connect: plain', value: median(us.plain), unit: 'µs' },
    { what: 'connect: prepared', value: median(us.prepared), unit: 'µs' },
    { ...ratio('prepare(socket)', 'prepared', 'plain'), atMost: TARGET },
    ratio('prepareConnector', 'connector', 'plain'),
    ratio('in an open scope', 'scoped', 'plain'),
    { what: 'request on a new connection: plain Agent', value: median(us.plainAgent), unit: 'µs' },
    { ...ratio('prepare(agent)', 'preparedAgent', 'plainAgent'), atMost: TARGET },
  ];
}
