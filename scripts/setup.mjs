// Installs and builds, if that is not done yet. Plain JavaScript, since it runs before anything is installed.
import { execSync } from 'node:child_process';
import { createHash } from 'node:crypto';
import { existsSync, readdirSync, readFileSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';

process.chdir(fileURLToPath(new URL('..', import.meta.url)));

/** @param {string} path @returns {string[]} */
function filesUnder(path) {
  return statSync(path).isDirectory()
    ? readdirSync(path)
        .sort()
        .flatMap((name) => filesUnder(join(path, name)))
    : [path];
}

/**
 * Runs `command` unless `stamp` says that it was last run on these very inputs.
 * @param {string} stamp @param {string[]} inputs @param {string} command
 */
function refresh(stamp, inputs, command) {
  const hash = createHash('sha256');
  for (const file of inputs.flatMap(filesUnder)) hash.update(file).update(readFileSync(file));
  const digest = hash.digest('hex');
  if (existsSync(stamp) && readFileSync(stamp, 'utf8') === digest) return;
  console.error(`Setting up: ${command}`);
  execSync(command, { stdio: ['ignore', 2, 2] });
  writeFileSync(stamp, digest);
}

refresh(
  'node_modules/.setup-stamp',
  ['package-lock.json'],
  'npm ci --include=dev --ignore-scripts --no-audit --no-fund --loglevel=error',
);
refresh(
  'dist/.setup-stamp',
  [
    'src',
    'native',
    'platforms',
    'package.json',
    'tsup.config.ts',
    'scripts/link-chunks.ts',
    'scripts/import-meta.ts',
  ],
  'npm run --silent build -- --silent',
);
