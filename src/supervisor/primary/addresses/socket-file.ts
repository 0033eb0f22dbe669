/** Keeps a Unix socket's path leading to the socket, although many programs remove the file before they listen. */
import { type FSWatcher, linkSync, lstatSync, renameSync, type Stats, watch } from 'node:fs';
import { basename, dirname, join } from 'node:path';
import { removeSocketFile } from '../../../../native/node/socket-file.js';
import { errors } from '../../../../native/system.js';
import { realPathOf } from '../../working-folder.js';

const statOf = (path: string): Stats | undefined => lstatSync(path, { throwIfNoEntry: false });

/** It is in the real folder, since a link in the path may be flipped. */
const spareFor = (path: string): string =>
  join(realPathOf(dirname(path)) ?? dirname(path), `.${basename(path)}.sockwright`);

export class SocketFile {
  readonly path: string;
  /** A second name of the file, from which the first can be made again. */
  #spare: string;
  readonly #identity: Stats;
  #watcher: FSWatcher | undefined;

  /** Throws if the second name cannot be made. */
  constructor(path: string) {
    this.path = path;
    this.#spare = spareFor(path);
    removeSocketFile(this.#spare);
    linkSync(path, this.#spare);
    this.#identity = lstatSync(this.#spare);
    this.#watch();
  }

  /** Puts the file back if it is gone, and throws if it cannot. A file of someone else's is left alone. */
  restore(): void {
    if (this.#isInPlace) return;
    if (statOf(this.path))
      throw errors().refusal(
        'EADDRINUSE',
        'bind',
        "another file has taken the place of the supervisor's socket",
      );
    linkSync(this.#spare, this.path);
    const spare = spareFor(this.path);
    if (spare === this.#spare) return;
    // The path leads into another release now, and the old one may be deleted.
    renameSync(this.#spare, spare);
    this.#spare = spare;
    this.#watch();
  }

  /** `removesPath` is false for a socket that someone else made, and goes on holding. */
  close(removesPath: boolean): void {
    this.#watcher?.close();
    try {
      if (!removesPath) this.restore();
      else if (this.#isInPlace) removeSocketFile(this.path);
    } catch {
      // Its folder is gone, and a close has no one to report to.
    }
    removeSocketFile(this.#spare);
  }

  #watch(): void {
    this.#watcher?.close();
    const restoreQuietly = (): void => {
      try {
        this.restore();
      } catch {
        // The next worker that listens on the path is told.
      }
    };
    try {
      this.#watcher = watch(
        dirname(this.path),
        { persistent: false },
        (_, name) => name === basename(this.path) && restoreQuietly(),
      );
      this.#watcher.on('error', () => undefined);
    } catch {
      // The system has no watch to spare, so the file comes back only when a worker listens on it.
    }
    restoreQuietly();
  }

  get #isInPlace(): boolean {
    const found = statOf(this.path);
    return found?.ino === this.#identity.ino && found.dev === this.#identity.dev;
  }
}
