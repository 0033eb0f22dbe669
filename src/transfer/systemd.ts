/** The two protocols between a service and its manager: socket activation and status messages. */
import { isMainThread } from 'node:worker_threads';
import { withContext } from '../../native/errors/context.js';
import { errors, kernel, unsupported } from '../../native/system.js';
import {
  checkCString,
  INT32_MAX,
  invalidValue,
  parseWholeNumber,
  show,
} from '../../platforms/base/arguments.js';
import { parseUnixPath } from '../sockets/address.js';
import { OwnedFd } from '../sockets/owned-fd.js';
import { OwnedSocket } from '../sockets/owned-socket.js';
import { checkUnixPathSupported } from '../sockets/resolve.js';

/** A socket that the service manager opened for this process. */
export interface InheritedSocket {
  /** The unit's `FileDescriptorName`, or `'unknown'` if the manager gave no names. */
  readonly name: string;
  readonly socket: OwnedSocket;
}

/** Not every name with this prefix: a program may have a `LISTEN_PORT` of its own. */
export const ACTIVATION_VARIABLES = ['LISTEN_PID', 'LISTEN_PIDFDID', 'LISTEN_FDS', 'LISTEN_FDNAMES'] as const;

const FIRST_INHERITED = 3;
/** systemd ignores a longer message. */
const MAX_STATE_BYTES = 4096;

function checkIsSocket(fd: number, count: number): void {
  try {
    kernel().shapeOf(fd);
  } catch (error) {
    const cure = `LISTEN_FDS is ${count}, so descriptor ${fd} should be a socket`;
    throw withContext(error, { cures: { EBADF: cure, ENOTSOCK: cure } });
  }
}

/** Checks all before it takes any, so that a refusal leaves everything as it was. */
function adoptInherited(countText: string, namesText: string | undefined): InheritedSocket[] {
  const count = parseWholeNumber(countText, INT32_MAX);
  if (count === undefined)
    throw invalidValue(`LISTEN_FDS must be a count of descriptors; it is ${show(countText)}`);
  if (count === 0) return [];
  if (!kernel().socketPair) throw unsupported('socket', 'socket activation');
  const names = namesText?.split(':');
  if (names && names.length !== count)
    throw invalidValue(`LISTEN_FDNAMES has ${names.length} names, but LISTEN_FDS is ${count}`);
  for (let index = 0; index < count; index++) checkIsSocket(FIRST_INHERITED + index, count);
  const inherited: InheritedSocket[] = [];
  try {
    for (let index = 0; index < count; index++)
      inherited.push({
        name: names?.[index] ?? 'unknown',
        socket: OwnedSocket.adopt(FIRST_INHERITED + index),
      });
  } catch (error) {
    for (const { socket } of inherited) socket.release();
    throw error;
  }
  return inherited;
}

/**
 * Takes the sockets that systemd, or a manager like it, passed to this process, and clears the variables that
 * announced them. It is `[]` if there are none, on a second call, and in a worker thread.
 */
export function inheritedSockets(): InheritedSocket[] {
  // A worker has a copy of the environment, and clearing that would not stop another thread from taking them too.
  if (!isMainThread) return [];
  const { LISTEN_PID, LISTEN_FDS = '0', LISTEN_FDNAMES } = process.env;
  const inherited = LISTEN_PID === String(process.pid) ? adoptInherited(LISTEN_FDS, LISTEN_FDNAMES) : [];
  for (const name of ACTIVATION_VARIABLES) delete process.env[name];
  return inherited;
}

function managerAddress(text: string): string {
  if (!/^[/@]./.test(text))
    throw invalidValue(`NOTIFY_SOCKET must be an absolute path or @name; it is ${show(text)}`);
  return checkUnixPathSupported(parseUnixPath(text.replace(/^@/, '\0')));
}

/**
 * Sends a state such as `'READY=1'` to the service manager, at once. Returns `true` once it is sent and `false` if
 * there is no `NOTIFY_SOCKET`, and throws if the manager's socket refuses it.
 */
export function notify(state: string): boolean {
  const message = Buffer.from(checkCString(state, 'state', MAX_STATE_BYTES));
  const { NOTIFY_SOCKET } = process.env;
  if (!NOTIFY_SOCKET) return false;
  const owned = OwnedFd.open('unix', 'datagram');
  try {
    const to = managerAddress(NOTIFY_SOCKET);
    if (kernel().send(owned.borrow('sendmsg').fd, message, { to }) !== undefined) return true;
    throw errors().refusal('EAGAIN', 'sendmsg', "the service manager's queue of messages is full");
  } catch (error) {
    throw withContext(error, { address: NOTIFY_SOCKET });
  } finally {
    owned.close();
  }
}
