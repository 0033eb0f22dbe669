/** Reading and writing an int option, beside a C loop and the compiled addon `sockopt`. */
import { execFileSync, execSync } from 'node:child_process';
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { type Figure, geometricMean, ratioOfMeans } from '../support/figures.js';
import { BENCH, buildC, buildProgram } from '../support/programs.js';
import type { Measured } from './measure.js';

/** Its prebuilt Linux binary does not load, so it is compiled here. */
function buildAddon(): string {
  const peers = join(BENCH, 'peers');
  const addon = join(peers, 'node_modules', 'sockopt');
  if (!existsSync(join(addon, 'build', 'Release'))) {
    execSync('npm ci --ignore-scripts --silent', { cwd: peers, stdio: 'inherit' });
    execSync('npm explore sockopt -- node-gyp rebuild --silent', {
      cwd: peers,
      stdio: ['ignore', 'ignore', 'inherit'],
    });
  }
  return addon;
}

function figuresFor(
  call: string,
  { sockwright, sockopt, bareKoffi, c, threadedC, bytesPerCall }: Measured,
): Figure[] {
  return [
    { what: `${call}: sockwright`, value: geometricMean(sockwright), unit: 'ns' },
    { what: `${call}: sockopt`, value: geometricMean(sockopt), unit: 'ns' },
    { what: `${call}: C`, value: geometricMean(c), unit: 'ns' },
    { what: `${call}: C with a second thread`, value: geometricMean(threadedC), unit: 'ns' },
    { what: `${call}: a bare koffi call`, value: geometricMean(bareKoffi), unit: 'ns' },
    {
      what: `${call}: to a bare koffi call`,
      value: ratioOfMeans(sockwright, bareKoffi),
      unit: 'times',
      atMost: 1.25,
    },
    { what: `${call}: to sockopt`, value: ratioOfMeans(sockwright, sockopt), unit: 'times', atMost: 0.95 },
    { what: `${call}: to C`, value: ratioOfMeans(sockwright, c), unit: 'times' },
    { what: `${call}: to C with a second thread`, value: ratioOfMeans(sockwright, threadedC), unit: 'times' },
    { what: `${call}: a bare koffi call, to C`, value: ratioOfMeans(bareKoffi, c), unit: 'times' },
    // The smallest object is 12 bytes, so this bound is "none", with room for the measuring itself.
    { what: `${call}: allocated per call`, value: bytesPerCall, unit: 'bytes', atMost: 0.1 },
  ];
}

export function run(): Figure[] {
  const program = buildProgram(new URL('measure.ts', import.meta.url));
  const output = execFileSync(process.execPath, [
    program,
    buildC(new URL('loop.c', import.meta.url)),
    buildAddon(),
  ]);
  const { get, set } = JSON.parse(output.toString()) as Record<'get' | 'set', Measured>;
  return [...figuresFor('read', get), ...figuresFor('write', set)];
}
