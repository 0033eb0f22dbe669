/** Fetches what a target needs: npm packages into .cache, and Debian packages into the system. */
import { execFileSync, spawnSync } from 'node:child_process';
import { existsSync, mkdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';

export const PROJECT = fileURLToPath(new URL('../..', import.meta.url));
export const CACHE = join(PROJECT, '.cache', 'matrix');

/** By default of one of the project's own dependencies, which a binary for another system has to match. */
export function installedVersion(name: string, modules = join(PROJECT, 'node_modules')): string {
  const manifest = readFileSync(join(modules, name, 'package.json'), 'utf8');
  return (JSON.parse(manifest) as { version: string }).version;
}

/** A folder in the cache that `fill` has been run on to its end, for this very `recipe`. */
export function cachedFolder(name: string, recipe: string, fill: (folder: string) => void): string {
  const folder = join(CACHE, name);
  const stamp = join(folder, '.stamp');
  if (existsSync(stamp) && readFileSync(stamp, 'utf8') === recipe) return folder;
  rmSync(folder, { recursive: true, force: true });
  mkdirSync(folder, { recursive: true });
  fill(folder);
  writeFileSync(stamp, recipe);
  return folder;
}

/** Returns the `node_modules` that holds them. */
export function npmPackages(name: string, specifiers: readonly string[]): string {
  const folder = cachedFolder(name, specifiers.join(' '), (cwd) => {
    console.log(`Installing ${specifiers.join(' ')}`);
    writeFileSync(join(cwd, 'package.json'), '{}');
    // Forced, since some are for another system.
    const flags = [
      '--force',
      '--ignore-scripts',
      '--no-bin-links',
      '--no-audit',
      '--no-fund',
      '--loglevel=error',
    ];
    execFileSync('npm', ['install', '--prefix', cwd, ...flags, ...specifiers], {
      stdio: ['ignore', 'ignore', 2],
    });
  });
  return join(folder, 'node_modules');
}

function isInstalled(name: string): boolean {
  return (
    spawnSync('dpkg-query', ['-Wf', '${db:Status-Status}', name], { encoding: 'utf8' }).stdout === 'installed'
  );
}

export function debianPackages(...names: string[]): void {
  const missing = names.filter((name) => !isInstalled(name));
  if (missing.length === 0) return;
  const install = ['install', '-y', '-qq', '--no-install-recommends', ...missing];
  if (process.getuid?.() !== 0)
    throw new Error(`Debian packages are missing. As root, run: apt-get install ${missing.join(' ')}`);
  console.log(`Installing ${missing.join(' ')}`);
  const env = { ...process.env, DEBIAN_FRONTEND: 'noninteractive' };
  for (const args of [['update', '-qq'], install])
    execFileSync('apt-get', args, { env, stdio: ['ignore', 'ignore', 2] });
}
