/** Checks the GitHub Actions workflows with actionlint, which is installed into .cache unless ACTIONLINT names one. */
import { execFileSync, spawnSync } from 'node:child_process';
import { existsSync, readdirSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';

const VERSION = '1.7.12';
const PREFIX = fileURLToPath(new URL('../.cache/actionlint', import.meta.url));
const WORKFLOWS = fileURLToPath(new URL('../.github/workflows', import.meta.url));

function findActionlint(): string {
  if (process.env.ACTIONLINT) return process.env.ACTIONLINT;
  const actionlint = join(PREFIX, 'bin', 'actionlint');
  if (existsSync(actionlint)) return actionlint;
  try {
    execFileSync('micromamba', ['create', '-yq', '-p', PREFIX, '-c', 'conda-forge', `actionlint=${VERSION}`]);
  } catch (cause) {
    throw new Error('Could not install actionlint: install micromamba, or set ACTIONLINT to its path', {
      cause,
    });
  }
  return actionlint;
}

const files = readdirSync(WORKFLOWS).map((name) => join(WORKFLOWS, name));
const { status, error } = spawnSync(findActionlint(), files, { stdio: 'inherit' });
if (error) throw error;
if (status === 0) console.log(`actionlint found no fault in ${files.length} workflow(s)`);
process.exitCode = status ?? 1;
