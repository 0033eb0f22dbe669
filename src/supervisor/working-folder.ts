import { realpathSync, statSync } from 'node:fs';
import { isAbsolute } from 'node:path';

/** The working folder as the shell names it. `process.cwd()` has its symlinks resolved, and would miss a flip. */
export function workingFolder(): string {
  const { PWD } = process.env;
  try {
    if (PWD !== undefined && isAbsolute(PWD)) {
      const [named, real] = [statSync(PWD, { bigint: true }), statSync('.', { bigint: true })];
      if (named.dev === real.dev && named.ino === real.ino) return PWD;
    }
  } catch {
    // It names a folder that is gone.
  }
  return process.cwd();
}

/** `undefined` if there is nothing at the path. Unlike `fs.realpathSync`, this keeps no cache and follows a link before `..`. */
export function realPathOf(path: string): string | undefined {
  try {
    return realpathSync.native(path);
  } catch {
    return undefined;
  }
}
