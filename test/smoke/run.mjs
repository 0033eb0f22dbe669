// A walk through the built package on Linux, for the runtimes that vitest does not run on. Arguments name checks to run.
import assert from 'node:assert/strict';
import process from 'node:process';
import { CLAIM_CHECKS } from './claims.mjs';
import { FEATURE_CHECKS } from './features.mjs';
import { SOCKET_CHECKS } from './sockets.mjs';

/** A check passes by returning. On a runtime in its `refusedOn` it must throw an `ENOTSUP` that names the runtime. */
const CHECKS = { ...SOCKET_CHECKS, ...FEATURE_CHECKS, ...CLAIM_CHECKS };
const RUNTIME = process.versions.bun ? 'Bun' : process.versions.deno ? 'Deno' : 'Node.js';
const TIMEOUT_MS = 20_000;

function check({ run, refusedOn = [] }) {
  const running = Promise.resolve().then(run);
  const timeout = new Promise((resolve, reject) => setTimeout(reject, TIMEOUT_MS, new Error('It timed out')));
  const outcome = Promise.race([running, timeout]);
  if (!refusedOn.includes(RUNTIME)) return outcome;
  return assert.rejects(outcome, { code: 'ENOTSUP', message: new RegExp(RUNTIME) });
}

const names = process.argv.length > 2 ? process.argv.slice(2) : Object.keys(CHECKS);
let failed = 0;
for (const name of names) {
  try {
    await check(CHECKS[name]);
    console.log(`${CHECKS[name].refusedOn?.includes(RUNTIME) ? 'ENOTSUP' : 'works  '}  ${name}`);
  } catch (error) {
    failed++;
    console.log(`FAILED   ${name}\n${error.stack}`);
  }
}
console.log(`${names.length - failed} passed, ${failed} failed, 0 skipped`);
// The checks leave their sockets open.
process.exit(failed === 0 ? 0 : 1);
