/** Standard output and error, whose blocking mode all the processes that have inherited them share. */
import { writeSync } from 'node:fs';
import { currentPlatform } from '../system.js';

type Stdio = NodeJS.WriteStream & { readonly fd: number };

/**
 * Returns how many bytes were taken, or throws `EAGAIN`. A child makes the descriptor blocking as it starts and as it
 * exits, so the mode is set for each write. Node's own stream would finish a write later, in whatever mode it then has.
 */
export function writeWithoutWaiting(stream: Stdio, bytes: Buffer): number {
  // Windows has no such mode, and its console takes text only through the stream.
  if (currentPlatform()?.name === 'win32') return (stream.write(bytes), bytes.length);
  const handle = (stream as { _handle?: { setBlocking?(isOn: boolean): number } })._handle;
  handle?.setBlocking?.(false);
  try {
    return writeSync(stream.fd, bytes);
  } finally {
    // Other programs expect a terminal to block.
    if (stream.isTTY) handle?.setBlocking?.(true);
  }
}
