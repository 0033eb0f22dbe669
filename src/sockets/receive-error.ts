import { type QueuedError, takeQueuedError } from '../../native/error-queue.js';
import { errors, unsupported } from '../../native/system.js';
import type { AnyAddress } from '../../platforms/base/socket.js';
import { supports } from '../capabilities/supports.js';
import { optionNamed } from '../options/option.js';
import { cancellable, type WaitOptions } from './cancellation.js';
import type { OwnedFd } from './owned-fd.js';

export function receiveErrorFrom(
  owned: OwnedFd,
  options: WaitOptions | undefined,
): Promise<QueuedError<AnyAddress>> {
  return cancellable(options, 'recvmsg', (cancellation) => {
    if (!supports('errorQueue')) throw unsupported('recvmsg', 'a queue of errors');
    if (!optionNamed('receiveErrors').get(owned.borrow('recvmsg')))
      throw errors().refusal('EINVAL', 'recvmsg', 'no error is queued unless the receiveErrors option is on');
    return owned.take('recvmsg', takeQueuedError, cancellation, { direction: 'exceptional' });
  });
}
