/** The module that `--primary` names. */
import { pathToFileURL } from 'node:url';
import { afterRunning, type RunningClock } from '../../../native/readiness/running-clock.js';
import { requireLazily } from '../../../native/require-lazily.js';
import { show } from '../../../platforms/base/arguments.js';
import { realPathOf } from '../../supervisor/working-folder.js';
import { messageOf } from '../output.js';

/** Resolves once the module has run, its top-level `await` included. */
export async function runPrimaryModule(path: string, timeoutMs: number): Promise<void> {
  const realPath = realPathOf(path);
  if (!realPath) throw new Error(`There is no file ${show(path)}, which --primary names`);
  // The build writes this file, because an `import()` of a variable in the bundle would trouble users' bundlers.
  const importModule = requireLazily('./import.cjs') as (url: string) => Promise<unknown>;
  let limit: RunningClock | undefined;
  const late = new Promise((_, reject) => {
    limit = afterRunning(timeoutMs, () => reject(new Error(`it had not finished after ${timeoutMs} ms`)));
  });
  try {
    await Promise.race([importModule(pathToFileURL(realPath).href), late]);
  } catch (error) {
    throw new Error(`The --primary module ${show(path)} could not be run: ${messageOf(error)}`, {
      cause: error,
    });
  } finally {
    limit?.stop();
  }
}
