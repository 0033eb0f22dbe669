/** The supervisor binds a Unix path on the program's behalf, and its folder, umask and user are not the program's. */
import { basename, dirname, join, resolve } from 'node:path';
import { isAbstract } from '../../sockets/address.js';
import type { Claim } from '../../sockets/worker-link.js';
import { realPathOf, workingFolder } from '../working-folder.js';

const EVERY_PERMISSION = 0o777;

/** A relative path keeps the links of the working folder, so that it names one address in every release. */
function absolute(path: string): string {
  const named = resolve(workingFolder(), path);
  // After a link, `..` leads elsewhere than its name suggests.
  const folder = realPathOf(dirname(path));
  return folder === undefined || folder === realPathOf(dirname(named)) ? named : join(folder, basename(path));
}

/** It must be called in the tick of the program's `listen`, since a program may change its umask for that call alone. */
export function asProgramWouldBind(claim: Claim): Claim {
  if (claim.path === undefined || isAbstract(claim.path)) return claim;
  const [uid, gid] = [process.geteuid?.(), process.getegid?.()];
  return {
    ...claim,
    path: absolute(claim.path),
    mode: claim.mode ?? EVERY_PERMISSION & ~process.umask(),
    owner: uid === undefined || gid === undefined ? undefined : { uid, gid },
  };
}
