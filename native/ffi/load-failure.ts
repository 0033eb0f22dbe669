/** Says why koffi could not be loaded. Its own loader swallows the first cause, so this looks at the surroundings. */
import { closeSync, openSync, readdirSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { hasCode } from '../../platforms/base/socket.js';
import { attempt } from '../../platforms/base/attempt.js';
import { requireLazily } from '../require-lazily.js';

function isOutOfDescriptors(): boolean {
  try {
    closeSync(openSync(process.execPath, 'r'));
    return false;
  } catch (error) {
    return hasCode(error, 'EMFILE', 'ENFILE');
  }
}

function areAddonsDisabled(): boolean {
  try {
    // Node refuses before it looks at the path, which names no library.
    process.dlopen({ exports: {} }, dirname(process.execPath));
    return false;
  } catch (error) {
    return hasCode(error, 'ERR_DLOPEN_DISABLED');
  }
}

function cureFor({ message, code }: NodeJS.ErrnoException): string {
  if (isOutOfDescriptors())
    return 'This process has no descriptor left to read it with: close some, or raise the limit (ulimit -n)';
  if (attempt(() => (requireLazily('node:sea') as { isSea(): boolean }).isSea()))
    return 'A single executable cannot hold a native addon: put node_modules/koffi and node_modules/@koromix beside it';
  const isConfined = 'permission' in process;
  if (code === 'ERR_ACCESS_DENIED' || (isConfined && areAddonsDisabled()))
    return "Node's permission model needs --allow-addons, and --allow-fs-read for node_modules/koffi and node_modules/@koromix";
  if (areAddonsDisabled()) return 'Start Node without --no-addons';
  const alsoAllow = isConfined ? '. Under the permission model, it must also be readable' : '';
  if (message.split('\n')[0]?.includes("'koffi'"))
    return `Install koffi where the program runs, and keep it external if you bundle${alsoAllow}`;
  const binaries = attempt(() =>
    readdirSync(join(dirname(requireLazily.resolve('koffi')), '..', '@koromix')),
  );
  if (binaries?.length)
    return `The binary under node_modules/@koromix (${binaries.join(', ')}) is not for this system. Install on the system that runs the program, or with npm's --os and --cpu`;
  return `koffi's binary is in a package under node_modules/@koromix. Install without omitting optional dependencies, and include that folder in a bundled or traced deployment${alsoAllow}`;
}

export function explainLoadFailure(cause: unknown): Error {
  const { message, code } = cause as NodeJS.ErrnoException;
  const text = `sockwright could not load koffi (${message.split('\n')[0]}). ${cureFor(cause as Error)}; see sockwright's docs/systems/bundlers.md`;
  return Object.assign(new Error(text, { cause }), { code: code ?? 'MODULE_NOT_FOUND' });
}
