/** Opens a Unix socket as the program that claims it would have. */
import { chownSync, mkdtempSync, rmSync, symlinkSync } from 'node:fs';
import type os from 'node:os';
import { basename, dirname, join } from 'node:path';
import { requireLazily } from '../../../../native/require-lazily.js';
import { hasCode, type SocketAddress } from '../../../../platforms/base/socket.js';
import type { Settings } from '../../../options/settings.js';
import { isAbstract } from '../../../sockets/address.js';
import { openUnixSocket } from '../../../sockets/open/bound.js';
import { setFileMode } from '../../../sockets/open/open-socket.js';
import { EMPTY_PLAN } from '../../../sockets/open/plan.js';
import { runAtOnce } from '../../../sockets/open/steps.js';
import type { OwnedFd } from '../../../sockets/owned-fd.js';
import type { Claim } from '../../../sockets/worker-link.js';
import { SocketFile } from './socket-file.js';

/** A worker may remove the file between its making and our keeping it. */
const MOST_FILE_TRIES = 5;
/** The longest path that every system can bind. */
const MOST_PATH_BYTES = 103;

/** The owner differs if the program has given up root before it listens. */
function setOwner(path: string, { owner }: Claim): void {
  if (owner && (owner.uid !== process.geteuid?.() || owner.gid !== process.getegid?.()))
    chownSync(path, owner.uid, owner.gid);
}

export function setPermissions(path: string, claim: Claim): void {
  setOwner(path, claim);
  setFileMode(path, claim);
}

/** A program's relative path may be too long once it is absolute. It is then bound through a link to its folder. */
function byShortName<T>(path: string, bind: (name: string) => T): T {
  if (isAbstract(path) || Buffer.byteLength(path) <= MOST_PATH_BYTES) return bind(path);
  const folder = mkdtempSync(join((requireLazily('node:os') as typeof os).tmpdir(), 'sw'));
  const link = join(folder, 'd');
  try {
    symlinkSync(dirname(path), link);
    return bind(join(link, basename(path)));
  } finally {
    rmSync(folder, { recursive: true });
  }
}

export function openUnix(claim: Claim, settings: Settings): [OwnedFd, SocketFile | undefined] {
  const { path = '', backlog, mode, addedMode } = claim;
  const handOver = (owned: OwnedFd): [OwnedFd, SocketFile | undefined] => {
    if (isAbstract(path)) return [owned, undefined];
    setOwner(path, claim);
    return [owned, new SocketFile(path)];
  };
  const open = (local: string): [OwnedFd, SocketFile | undefined] =>
    runAtOnce(
      openUnixSocket(
        { ...EMPTY_PLAN, settings, local, backlog, mode, addedMode },
        { listens: true, handOver },
      ),
    );
  for (let tries = 1; ; tries++) {
    try {
      return byShortName(path, open);
    } catch (error) {
      if (!hasCode(error, 'ENOENT') || tries === MOST_FILE_TRIES) throw error;
    }
  }
}

/** The service manager's folder may be closed to this user, and then the program cannot remove the file either. */
export function keepInheritedFile(address: SocketAddress): SocketFile | undefined {
  try {
    return typeof address === 'string' && !isAbstract(address) ? new SocketFile(address) : undefined;
  } catch {
    return undefined;
  }
}
