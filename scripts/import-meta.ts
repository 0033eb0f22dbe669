/**
 * The build puts this in place of `import.meta`, which CommonJS lacks. It finds the file that is running, which is a
 * program's own bundle if the package has been bundled again. No path of the build machine may end up there.
 */
import { pathToFileURL } from 'node:url';

/** An ES module bundle has no `__filename`, but the top frame of a stack trace names the same file. */
function fileFromStack(): string {
  const { prepareStackTrace, stackTraceLimit } = Error;
  try {
    Error.prepareStackTrace = (_error, [frame]) => frame?.getFileName();
    Error.stackTraceLimit = 1;
    return new Error().stack ?? process.execPath;
  } finally {
    Object.assign(Error, { prepareStackTrace, stackTraceLimit });
  }
}

function runningFile(): string {
  // webpack answers `typeof __filename` by itself, and wrongly in an ES module.
  try {
    return __filename;
  } catch {
    return fileFromStack();
  }
}

const file = runningFile();

export const importMeta = { url: file.startsWith('file:') ? file : pathToFileURL(file).href };
