/** Which files a worker runs. A deploy flips links and deletes old releases, so nothing here trusts Node's cache of real paths. */
import { existsSync, readFileSync, realpathSync, statSync } from 'node:fs';
import { createRequire } from 'node:module';
import { basename, dirname, join } from 'node:path';
import { attempt } from '../../../platforms/base/attempt.js';
import { requireLazily } from '../../../native/require-lazily.js';
import { show } from '../../../platforms/base/arguments.js';
import { PROTOCOL } from '../protocol.js';
import { realPathOf } from '../working-folder.js';
import type { SupervisorSettings } from './settings.js';

/** The real paths that the settings led to at one moment, and the variables that reloads have given. */
export interface Release {
  readonly script: string;
  readonly cwd: string;
  readonly env: SupervisorSettings['env'];
}

const notFound = (message: string): Error => Object.assign(new Error(message), { code: 'ENOENT' });

export function currentRelease({ script, cwd }: SupervisorSettings, env: Release['env'] = {}): Release {
  const realCwd = realPathOf(cwd);
  if (!realCwd || !statSync(realCwd).isDirectory()) throw notFound(`There is no folder ${show(cwd)}`);
  // Node also takes a script without its extension.
  const inRealFolder = join(realPathOf(dirname(script)) ?? dirname(script), basename(script));
  const realScript =
    realPathOf(script) ??
    attempt(() => realpathSync.native(createRequire(inRealFolder).resolve(inRealFolder)));
  if (!realScript) throw notFound(`There is no script ${show(script)}`);
  return { script: realScript, cwd: realCwd, env };
}

export const stillExists = ({ script, cwd }: Release): boolean => existsSync(script) && existsSync(cwd);

function preloadIn(folder: string): string | undefined {
  const manifest = attempt(
    () => JSON.parse(readFileSync(join(folder, 'package.json'), 'utf8')) as { workerProtocol?: unknown },
  );
  return manifest?.workerProtocol === PROTOCOL ? realPathOf(join(folder, 'dist', 'preload.cjs')) : undefined;
}

/** The release's own comes first, so that the preload and the program are one copy of the package. */
export function findPreload({ script, cwd }: Release): string {
  const installedFor = (path: string): string[] =>
    (createRequire(path).resolve.paths('sockwright') ?? []).map((modules) => join(modules, 'sockwright'));
  const ours = attempt(() => dirname(requireLazily.resolve('sockwright/package.json')));
  const programs = installedFor(script).find((folder) => existsSync(folder));
  for (const folder of [programs, ours, ...installedFor(join(cwd, 'index.js'))]) {
    const preload = folder && preloadIn(folder);
    if (preload) return preload;
  }
  throw notFound(
    "Workers load sockwright's dist/preload.cjs, and none that suits this supervisor was found; install the package in the release, or restart the supervisor",
  );
}
