/** The libuv inside Node, which the executable exports for addons. Bun's exports of these names end the process. */
import { createScratch, declare, koffi, loadLibrary } from '../ffi/koffi.js';
import { settingUp } from '../ffi/set-up.js';

interface LibuvCalls {
  loopOf(env: unknown, loopAddress: number): number;
  walk(loop: number, visit: (handle: number) => void, argument: number): void;
  typeOf(handle: number): number;
  typeName(type: number): string;
  sizeOf(type: number): number;
  hasRef(handle: number): number;
  isActive(handle: number): number;
  fileno(handle: number, fdAddress: number): number;
  startPoll(handle: number, events: number, callback: unknown): number;
}

export interface Libuv extends Pick<LibuvCalls, 'hasRef' | 'isActive' | 'startPoll'> {
  /** The address of a function of libuv's. */
  symbol(name: string): unknown;
  /** libuv's word for the kind of a handle, such as `'tcp'`. */
  kindOf(handle: number): string;
  /** The descriptor or SOCKET of a handle, or a negative number if it has none. */
  descriptorOf(handle: number): number;
  /** The newest of this thread's handles that passes `test`, which must open and close none. */
  findHandle(test: (handle: number) => boolean): number | undefined;
}

/** How far into a `uv_loop_t` its list of handles is looked for. */
const LOOP_WORDS = 8;

function load(): Libuv {
  const library = loadLibrary(null);
  const visitor = koffi().pointer(koffi().proto(null, 'void', ['uintptr_t', 'uintptr_t']));
  const walk = library.func('uv_walk', 'void', ['uintptr_t', visitor, 'uintptr_t']) as LibuvCalls['walk'];
  const calls = declare<Omit<LibuvCalls, 'walk'>>(library, {
    loopOf: 'int napi_get_uv_event_loop(void *, uintptr_t)',
    typeOf: 'int uv_handle_get_type(uintptr_t)',
    typeName: 'const char *uv_handle_type_name(int)',
    sizeOf: 'size_t uv_handle_size(int)',
    hasRef: 'int uv_has_ref(uintptr_t)',
    isActive: 'int uv_is_active(uintptr_t)',
    fileno: 'int uv_fileno(uintptr_t, uintptr_t)',
    startPoll: 'int uv_poll_start(uintptr_t, int, void *)',
  });
  const wordSize = koffi().sizeof('uintptr_t');
  const wordAt = (address: number): number => Number(koffi().decode(BigInt(address), 'uintptr_t'));
  const result = createScratch(wordSize);
  calls.loopOf(koffi().node.env, result.address);
  const loop = wordAt(result.address);

  function walkAll(): number[] {
    const handles: number[] = [];
    walk(loop, (handle) => void handles.push(handle), 0);
    return handles;
  }

  /**
   * The loop keeps its handles in a ring of `{ next, previous }` links, oldest first. The one wanted is nearly always
   * among the newest, which `uv_walk` reaches only after all the others. So the ring is located once, by the word of
   * the loop that points into the newest handle, and from then on followed backwards.
   */
  function locateRing(newest: number): { head: number; linkOffset: number } | undefined {
    const size = calls.sizeOf(calls.typeOf(newest));
    for (let head = loop; head < loop + LOOP_WORDS * wordSize; head += wordSize) {
      const link = wordAt(head + wordSize);
      if (link > newest && link < newest + size && wordAt(link) === head)
        return { head, linkOffset: link - newest };
    }
    return undefined;
  }

  let ring: ReturnType<typeof locateRing>;

  return {
    hasRef: calls.hasRef,
    isActive: calls.isActive,
    startPoll: calls.startPoll,
    symbol: (name) => settingUp((): unknown => library.symbol(name)),
    kindOf: (handle) => calls.typeName(calls.typeOf(handle)),
    descriptorOf(handle): number {
      const status = calls.fileno(handle, result.address);
      return status < 0 ? status : (result.ints[0] as number);
    },
    findHandle(test): number | undefined {
      if (!ring) {
        const handles = walkAll();
        ring = handles.length > 0 ? locateRing(handles.at(-1) as number) : undefined;
        return handles.findLast(test);
      }
      for (let link = wordAt(ring.head + wordSize); link !== ring.head; link = wordAt(link + wordSize)) {
        if (test(link - ring.linkOffset)) return link - ring.linkOffset;
      }
      return undefined;
    },
  };
}

let loaded: Libuv | undefined;

/** Only on Node. */
export function libuv(): Libuv {
  return (loaded ??= settingUp(load));
}
