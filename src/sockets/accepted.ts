import type { Socket } from 'node:net';
import { rawHandleOf } from '../../native/node/handles.js';
import { beforeHandleCloses } from '../../native/node/taking.js';
import type { AcceptedConnection } from './worker-link.js';

interface Owner {
  close(): void;
}

/** What a listener remembers of a connection that it has accepted, so that a drain can wait for it or end it. */
export class Accepted implements AcceptedConnection {
  stream: Socket | undefined;
  onStream: ((stream: Socket) => void) | undefined;
  #owner: Owner | WeakRef<Owner>;
  readonly #open: Set<AcceptedConnection>;
  #isCut = false;
  #listeners: (() => void)[] | undefined;

  /** It is a member of `open` until it ends. */
  constructor(owner: Owner, open: Set<AcceptedConnection>) {
    this.#owner = owner;
    this.#open = open.add(this);
  }

  /** Whether a drain has ended it. */
  get isCut(): boolean {
    return this.#isCut;
  }

  once(_event: 'close', listener: () => void): void {
    (this.#listeners ??= []).push(listener);
  }

  destroy(): void {
    this.#isCut = true;
    if (this.stream) this.stream.destroy();
    else (this.#owner instanceof WeakRef ? this.#owner.deref() : this.#owner)?.close();
    this.end();
  }

  /** From now on a socket that its program drops can be collected. Most are closed or relayed before they need this. */
  holdWeakly(owner: Owner): this {
    this.#owner = new WeakRef(owner);
    return this;
  }

  /** The connection lives on as one of Node's. */
  continueAs(stream: Socket): void {
    const end = (): void => this.end();
    this.stream = stream.once('close', end);
    // A socket that is sent to a child process closes its handle, and emits nothing.
    const handle = rawHandleOf(stream);
    if (handle) beforeHandleCloses(handle, end);
    this.onStream?.(stream);
  }

  end(): void {
    if (this.#open.delete(this)) this.#listeners?.forEach((listener) => listener());
  }
}
