/** Taking connections from a listener. */
import { setRealTimeout } from '../../native/readiness/timers.js';
import { errors } from '../../native/system.js';
import { Backoff } from '../../platforms/base/backoff.js';
import { hasCode } from '../../platforms/base/socket.js';
import { Acceptor } from './acceptor.js';
import { cancellable, type WaitOptions } from './cancellation.js';
import { serveListener } from './open/supervised.js';
import { isListening } from './operations.js';
import type { OwnedFd } from './owned-fd.js';

/** After these the listener is still good, and the clients stay queued or have left by themselves. */
const PASSING_FAILURES = ['EMFILE', 'ENFILE', 'ENOBUFS', 'ENOMEM', 'ECONNABORTED'];

type Wrap<T> = (accepted: OwnedFd) => T;

/** Throws `EINVAL` for a socket that does not listen. An adopted listener shows what it is only now. */
export function acceptorOf(listener: OwnedFd, syscall = 'drain'): Acceptor {
  if (!listener.receiver && isListening(listener)) serveListener(listener);
  if (listener.receiver instanceof Acceptor) return listener.receiver;
  throw errors().refusal('EINVAL', syscall, 'the OwnedSocket does not listen for connections');
}

export const acceptFrom = <T>(
  listener: OwnedFd,
  options: WaitOptions | undefined,
  wrap: Wrap<T>,
  whenStopped?: () => T,
): Promise<T> =>
  cancellable(options, 'accept', (cancellation) =>
    acceptorOf(listener, 'accept').next(wrap, cancellation, whenStopped),
  );

const endOfLoop = (): null => null;

export async function* connectionsFrom<T>(
  listener: OwnedFd,
  options: WaitOptions | undefined,
  wrap: Wrap<T>,
): AsyncGenerator<T, void, undefined> {
  if (!listener.isOpen && !listener.receiver) return;
  const { loops } = acceptorOf(listener, 'accept');
  const [loop, backoff] = [{ signal: options?.signal }, new Backoff(5, 100)];
  loops.add(loop);
  try {
    for (;;) {
      let connection: T | null;
      try {
        connection = await acceptFrom<T | null>(listener, options, wrap, endOfLoop);
      } catch (error) {
        if (hasCode(error, 'EBADF') && !listener.isOpen) return;
        if (!hasCode(error, ...PASSING_FAILURES)) throw error;
        await new Promise<void>((resolve) =>
          setRealTimeout(resolve, backoff.next())[listener.isRefed ? 'ref' : 'unref'](),
        );
        continue;
      }
      if (connection === null) return;
      backoff.reset();
      yield connection;
    }
  } finally {
    loops.delete(loop);
  }
}
