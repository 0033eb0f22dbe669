/** Deno tells no descriptor, but will duplicate one. A duplicate that stayed open would keep its socket from closing. */
import { SocketView } from '../socket-view.js';
import { errors, kernel } from '../system.js';
import type { Handle } from './handles.js';

/** One for each handle, so that what is remembered about a socket outlasts each duplicate. */
export class ShortLivedView extends SocketView {
  override fd = -1;
}

const views = new WeakMap<Handle, ShortLivedView>();

/** Its descriptor is closed at the end of the current tick. `undefined` if the handle has none to duplicate. */
export function borrowDuplicate(handle: Handle): ShortLivedView | undefined {
  const view = views.get(handle) ?? new ShortLivedView(-1);
  if (view.fd >= 0) return view;
  const fd = handle.fdForIpc?.() ?? -1;
  if (fd < 0) return undefined;
  view.fd = fd;
  views.set(handle, view);
  queueMicrotask(() => {
    view.fd = -1;
    kernel().close(fd);
  });
  return view;
}

/** The descriptor of a view, for a caller that may keep it. */
export function lastingDescriptor(view: SocketView): number {
  if (!(view instanceof ShortLivedView)) return view.lend();
  const reason =
    "Deno does not reveal a socket's descriptor; pass the socket itself to getOption and setOption";
  throw errors().refusal('ENOTSUP', 'socket', reason);
}
