/** A command's end of the control socket. */
import { connect } from 'node:net';
import { show } from '../../../platforms/base/arguments.js';
import { parseUnixPath } from '../../sockets/address.js';
import type { Follower } from '../service/log.js';
import { seconds } from '../wording.js';
import { decode, encode, type Reply, type Request, type Result } from './messages.js';
import { pipeNameFor } from './pipe-name.js';

const FIRST_REPLY_MS = 5000;
/** A supervisor speaks every second while it works, but starting many workers at once can hold it up. */
const NEXT_REPLY_MS = 30_000;
const MAX_REPLY_LENGTH = 2 ** 26;

const CAUSES: Readonly<Record<string, string>> = {
  ENOENT: 'there is no such socket',
  ECONNREFUSED: 'nothing listens there',
  EACCES: 'only the user who runs the supervisor may open it',
};

/** Resolves to the supervisor's result once the connection has closed, and rejects if none came. */
export function ask(path: string, request: Request, follower?: Follower): Promise<Result> {
  const pipeName = pipeNameFor(path);
  // Node would cut a path that is too long, and connect to whatever has the shorter name.
  const socket = connect({ path: pipeName ?? parseUnixPath(path) }).setEncoding('utf8');
  let cause = 'it closed the connection';
  let hasBegun = false;
  let result: Result | undefined;
  let unread = '';
  let timer: NodeJS.Timeout | undefined;

  function giveUp(why: string): void {
    cause = why;
    socket.destroy();
  }

  function allow(ms: number): void {
    clearTimeout(timer);
    timer = setTimeout(giveUp, ms, `it was silent for ${seconds(ms)}`);
  }

  function onText(text: string): void {
    const lines = text.split('\n');
    lines[0] = unread + (lines[0] as string);
    unread = lines.pop() as string;
    if (unread.length > MAX_REPLY_LENGTH) return giveUp('something else listens there');
    for (const line of lines) {
      const reply = decode(line) as Reply | undefined;
      if (typeof reply?.type !== 'string') return giveUp('something else listens there');
      hasBegun = true;
      allow(NEXT_REPLY_MS);
      if (reply.type === 'progress') follower?.(reply.entry);
      else if (reply.type === 'result') result = reply;
    }
  }

  function onError({ code = '', message }: NodeJS.ErrnoException): void {
    // libuv opens a named pipe for reading alone if it may not write to it, so the refusal shows only at the write.
    const isRefused = pipeName !== undefined && !hasBegun && (code === 'EPIPE' || code === 'EPERM');
    cause = CAUSES[isRefused ? 'EACCES' : code] ?? message;
  }

  allow(FIRST_REPLY_MS);
  socket.write(encode(request));
  socket.on('data', onText);
  socket.on('error', onError);
  return new Promise((resolve, reject) => {
    socket.on('close', () => {
      clearTimeout(timer);
      if (result) resolve(result);
      else if (hasBegun) reject(new Error(`The supervisor at ${show(path)} gave no result: ${cause}`));
      else reject(new Error(`No supervisor answers at ${show(path)}: ${cause}`));
    });
  });
}
