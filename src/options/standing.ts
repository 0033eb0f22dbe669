/**
 * The one owner of a socket's options that must keep holding: after `listen`, on the connections that it accepts, and
 * against Node's own setters. Whoever sets an option tells it, and it follows the socket from one owner to the next.
 */
import { borrowFromNode } from '../../native/node/borrow.js';
import { rawHandleOf } from '../../native/node/handles.js';
import {
  guardSetter,
  isReplayed,
  NODE_SETTERS,
  type SetterGuard,
  staleCachesOf,
} from '../../native/node/setters.js';
import type { Handle } from '../../native/readiness/uv-handles.js';
import type { SocketRef } from '../../native/socket-ref.js';
import { kernel } from '../../native/system.js';
import { isThenable } from '../../platforms/base/arguments.js';
import { hasCode } from '../../platforms/base/socket.js';
import { isInDoubt, isSaidToBeInherited, wasInherited } from './inheritance.js';
import { type Option, optionNamed } from './option.js';
import { holdsAgainstNode, holdsOnAccepted, type Source } from './precedence.js';
import { checkSettingsFit, mergeSettings, type Setting, type Settings } from './settings.js';

const NONE: Settings = [];
const warnedAbout = new Set<string>();

function warnOfLack({ name }: Option, error: unknown): void {
  // macOS takes no option on a connection that is already reset. Any other refusal has no caller to go to.
  if (hasCode(error, 'EINVAL', 'ECONNRESET') || warnedAbout.has(name)) return;
  warnedAbout.add(name);
  process.emitWarning(`An accepted connection lacks an option of its listener: ${(error as Error).message}`, {
    code: 'SOCKWRIGHT_OPTION_NOT_INHERITED',
  });
}

const isHeldOnAccepted = ({ source }: Setting): boolean => holdsOnAccepted(source);

/** The values of those of the options that this socket has and tells. */
function readEach(socket: SocketRef, options: readonly Option[]): Map<Option, unknown> {
  const values = new Map<Option, unknown>();
  for (const option of options) {
    try {
      if (option.isSupported && option.fits(socket.kind, socket.family))
        values.set(option, option.get(socket));
    } catch {
      // The running kernel lacks it, so no one can write it.
    }
  }
  return values;
}

export class StandingOptions implements SetterGuard {
  /** The winning setting of each option. */
  #settings = NONE;
  /** Those that the socket had before it listened, which the kernel can therefore pass on by itself. */
  #early = NONE;
  #forConnections: Settings | undefined;
  /** Those that the kernel was seen not to pass on, by the first connection that Node had no part in. */
  #uninherited: Settings | undefined;
  /** Those that the kernel should pass on, until a connection has shown whether it does. */
  #doubts: Settings | undefined;
  /** The options that Node's setters must leave alone, and the socket on which they must. */
  #held: Option[] | undefined;
  #heldOn: SocketRef | undefined;
  #reachesKernel = true;

  /** Whether libuv could overwrite a held option as it takes the socket. */
  get holdsReplayed(): boolean {
    return this.#held?.some(({ nodeSetter }) => isReplayed(nodeSetter)) === true;
  }

  /** What each accepted connection has to be given. */
  get forConnections(): Settings {
    return (this.#forConnections ??= this.#settings.filter(
      ({ option }) => option.entry.perConnection || option.binding?.perConnection || !this.#reachesKernel,
    ));
  }

  get concernsConnections(): boolean {
    return this.forConnections.length > 0 || this.#inDoubt().length > 0;
  }

  /** Sets options on a new socket. A refusal leaves the earlier ones set, so the socket is then thrown away. */
  setOnNew(socket: SocketRef, settings: Settings): void {
    for (const { option, value } of settings) if (!option.binding?.afterListen) option.set(socket, value);
    this.record((this.#early = settings));
  }

  /** Sets options on a socket that is about to listen or connect, unless a higher source has set them. */
  setBeforeUse(socket: SocketRef, settings: Settings): void {
    const merged = mergeSettings(this.#settings, settings);
    const added = settings.filter((each) => merged.includes(each));
    checkSettingsFit(added, socket.shape);
    for (const each of merged) {
      const { option, value } = each;
      // One option may overwrite another, as `tos` does `priority`, so those that can be set again are.
      if (added.includes(each) ? !option.binding?.afterListen : option.entry.perConnection)
        option.set(socket, value);
    }
    this.#early = mergeSettings(this.#early, added);
    this.record(added);
  }

  /** Sets the options that a system takes only from a socket that listens already. */
  setAfterListen(socket: SocketRef): void {
    for (const { option, value } of this.#early) if (option.binding?.afterListen) option.set(socket, value);
    kernel().afterJoiningPort?.(socket.fd);
  }

  /** Sets options on a socket that came bound or connected, unless a higher source has set them. */
  setOnOpen(socket: SocketRef, settings: Settings): void {
    checkSettingsFit(settings, socket.shape);
    this.record(settings);
    for (const each of settings) if (this.#settings.includes(each)) each.option.set(socket, each.value);
  }

  /** For a listener whose socket is in another process, so that only its connections can be given options. */
  setOnConnectionsOnly(settings: Settings): void {
    this.#reachesKernel = false;
    this.record(settings);
  }

  /** Notes options that the socket has been given. */
  record(settings: Settings): void {
    const merged = (this.#settings = mergeSettings(this.#settings, settings));
    this.#forConnections = this.#uninherited = this.#doubts = undefined;
    for (const each of settings) {
      if (!each.option.nodeSetter || !holdsAgainstNode(each.source)) continue;
      if (merged === settings || merged.includes(each)) this.#hold(each.option);
    }
  }

  /** Puts these in the place of the config's earlier options. The supervisor has set them on the socket itself. */
  replaceConfig(settings: Settings): void {
    this.#settings = this.#settings.filter(({ source }) => source !== 'config');
    this.record(settings);
  }

  /** Runs a user's function on the socket. If its source holds, so does each option that the function sets or changes. */
  runConfigure(socket: SocketRef, source: Source, configure: (fd: number) => unknown): unknown {
    const noteChanges = this.watchChanges(socket, holdsAgainstNode(source));
    const result = configure(socket.exposeFd());
    if (source === 'builder' && isThenable(result)) return result.then(noteChanges);
    noteChanges();
    return result;
  }

  /**
   * Comes before options are set by number. The returned function notes which have changed, so that accepted
   * connections are not given the values from before.
   */
  watchChanges(socket: SocketRef, holds = false): () => void {
    const known = this.#settings;
    const overwritable = holds ? [...NODE_SETTERS.keys()].map(optionNamed) : [];
    const before = readEach(socket, [...this.forConnections.map(({ option }) => option), ...overwritable]);
    return () => {
      for (const [option, value] of readEach(socket, [...before.keys()])) {
        const wasSet = this.#settings.some((each) => each.option === option && !known.includes(each));
        const hasChanged = value !== before.get(option);
        if (holds && option.nodeSetter && (wasSet || hasChanged)) this.#hold(option);
        if (hasChanged && !wasSet && option.entry.perConnection)
          this.record([{ option, value, source: 'direct' }]);
      }
    };
  }

  /** For a connection that Node has no part in. */
  passOnTo(accepted: SocketRef, listener: SocketRef): void {
    if (this.#inDoubt().length > 0) this.#settleDoubts(listener, accepted);
    this.#uninherited ??= this.forConnections.filter(
      (each) =>
        !(this.#early.includes(each) && isSaidToBeInherited(each) && wasInherited(each, listener, accepted)),
    );
    for (const each of this.#uninherited) this.#setOnConnection(accepted, each);
    this.#holdOnConnection(accepted);
  }

  /** For a connection or an HTTP/2 session that Node has just set up, with settings of its own. */
  passOnToNode(connection: unknown, server: unknown): void {
    const accepted = this.concernsConnections ? borrowIfOpen(connection) : undefined;
    if (!accepted) return;
    if (this.#inDoubt().length > 0) this.#settleDoubts(borrowIfOpen(server), accepted);
    for (const each of this.forConnections) {
      this.#setOnConnection(accepted, each);
      staleCachesOf(connection, each.option.name, each.value);
    }
    const handle = rawHandleOf(connection as object);
    if (handle) this.#holdOnConnection(accepted)?.guard(handle, accepted);
  }

  /** Keeps the setters of Node's handle for this socket away from the held options. */
  guard(handle: Handle, socket: SocketRef): void {
    this.#heldOn = socket;
    for (const { nodeSetter } of this.#held ?? []) guardSetter(handle, nodeSetter as string, this);
  }

  holds(name: string): boolean {
    return this.#held?.some((option) => option.name === name) === true;
  }

  /** What is put back is what the kernel held a moment before, so a later `setOption` stands. */
  aroundSetter(setter: string, call: () => number): number {
    const socket = this.#heldOn as SocketRef;
    try {
      const held = (this.#held ?? []).filter(({ nodeSetter }) => nodeSetter === setter);
      const values = held.map((option) => option.get(socket));
      const status = call();
      held.forEach((option, index) => option.set(socket, values[index]));
      return status;
    } catch {
      // The kernel took these values before. Only macOS refuses now, once the connection is reset, and Node ignores that too.
      return 0;
    }
  }

  #inDoubt(): Settings {
    return (this.#doubts ??= this.#settings.filter(isInDoubt));
  }

  /** Looks at the first connection for the options that a sandbox may not have passed on. */
  #settleDoubts(listener: SocketRef | undefined, accepted: SocketRef): void {
    if (!listener) return;
    const lost = this.#inDoubt().filter((each) => !wasInherited(each, listener, accepted));
    this.#forConnections = mergeSettings(this.forConnections, lost);
    this.#doubts = NONE;
  }

  #hold(option: Option): void {
    if (!this.holds(option.name)) (this.#held ??= []).push(option);
  }

  /** Returns the connection's own record, if it needs one. */
  #holdOnConnection(accepted: SocketRef): StandingOptions | undefined {
    if (!this.forConnections.some(isHeldOnAccepted)) return undefined;
    const standing = standingOf(accepted);
    standing.record(this.forConnections.filter(isHeldOnAccepted));
    return standing;
  }

  #setOnConnection(accepted: SocketRef, { option, value }: Setting): void {
    try {
      option.set(accepted, value);
    } catch (error) {
      warnOfLack(option, error);
    }
  }

  /** The record for a duplicate of the socket, which may go to another owner than this one. */
  copy(): StandingOptions {
    const copy = new StandingOptions();
    copy.#settings = this.#settings;
    copy.#early = this.#early;
    copy.#held = this.#held?.slice();
    return copy;
  }
}

function borrowIfOpen(target: unknown): SocketRef | undefined {
  try {
    return borrowFromNode(target);
  } catch {
    return undefined;
  }
}

export const standingOf = (socket: SocketRef): StandingOptions =>
  (socket.standing ??= new StandingOptions()) as StandingOptions;
