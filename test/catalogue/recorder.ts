// Loads the package as if on another system, with a recorder in the place of that system's libraries.
import { readFileSync } from 'node:fs';
import { vi } from 'vitest';
import * as ffi from '../../native/ffi/koffi.js';

export const INTERFACE_INDEX = 7;
const hex = (bytes, length = bytes.length) => Buffer.from(bytes).toString('hex', 0, length);

/** What a C compiler made of scripts/headers/samples for this system. */
export const samplesOf = (system) =>
  JSON.parse(readFileSync(new URL(`samples/${system}.json`, import.meta.url), 'utf8'));

function pretend(values, work) {
  const before = Object.getOwnPropertyDescriptors(process);
  for (const [name, value] of Object.entries(values)) Object.defineProperty(process, name, { value });
  return work().finally(() =>
    Object.keys(values).forEach((name) => Object.defineProperty(process, name, before[name])),
  );
}

/**
 * Returns the package, the C prototypes that it declared, and `record(work)`, which gives the calls that `work` made
 * as `{ name, arguments }`, without their descriptors. `answer(samples)` sets what `getsockopt` replies.
 */
export async function loadAs(platform, arch) {
  const koffi = ffi.koffi();
  const libc = koffi.load(null);
  const [peek, poke] = [
    'void *memcpy(void *, uintptr_t, size_t)',
    'void *memcpy(uintptr_t, void *, size_t)',
  ].map((prototype) => libc.func(prototype));
  const read = (address, length) => {
    const bytes = Buffer.alloc(length);
    peek(bytes, address, length);
    return bytes;
  };
  const prototypes = new Map();
  const replies = new Map();
  const kept = new Map();
  let calls = [];
  let nextDescriptor = 1000;

  const create = () => nextDescriptor++;
  const results = {
    socket: create,
    WSASocketW: create,
    accept: create,
    accept4: create,
    // The sockets keep what they are given.
    setsockopt: (fd, level, option, value, length) =>
      void kept.set(`${fd} ${level} ${option}`, read(value, length)),
    if_nametoindex: () => INTERFACE_INDEX,
    if_indextoname: () => 'lo',
    getsockopt(fd, level, option, valueAddress, lengthAddress) {
      const reply =
        replies.get(`${level} ${option}`) ?? kept.get(`${fd} ${level} ${option}`) ?? Buffer.alloc(0);
      const length = Math.min(reply.length, read(lengthAddress, 4).readInt32LE());
      poke(valueAddress, reply, length);
      poke(lengthAddress, Int32Array.of(length), 4);
      return 0;
    },
  };
  const address = (_, bytes, length) => [hex(bytes, length)];
  const shown = {
    socket: (...all) => all,
    setsockopt: (_, level, option, value, length) => [level, option, hex(read(value, length))],
    bind: address,
    connect: address,
  };
  const library = {
    symbol: () => 0n,
    func(prototype) {
      const [, name] = /(\w+)\(/.exec(prototype);
      prototypes.set(name, prototype);
      return (...all) => {
        calls.push({ name, arguments: shown[name]?.(...all) ?? all.slice(1) });
        return results[name]?.(...all) ?? 0;
      };
    },
  };

  vi.resetModules();
  vi.doMock('../../native/ffi/koffi.js', () => ({
    ...ffi,
    koffi: () => koffi,
    loadLibrary: () => library,
  }));
  vi.doMock('../../native/common/interface-addresses.js', () => ({
    interfaceAddresses: () => [{ name: 'lo', address: '127.0.0.1' }],
  }));
  vi.doMock('../../native/winsock/interfaces.js', () => ({
    createWindowsInterfaces: () => ({ indexOf: () => INTERFACE_INDEX, nameOf: () => undefined }),
  }));
  const sw = await pretend({ platform, arch }, async () => {
    (await import('../../native/system.js')).currentPlatform();
    return import('../../src/index.js');
  });
  // Files that share this worker must get the real ones.
  for (const name of ['ffi', 'interface-addresses', 'winsock/interfaces'])
    vi.doUnmock(`../../native/${name}.js`);
  vi.resetModules();

  async function record(work) {
    calls = [];
    await work();
    return [...calls];
  }
  /** Has `getsockopt` give these samples, each cut or padded to `length` if that is given. */
  function answer(samples, length) {
    for (const [level, option, bytes] of samples.map((sample) => sample.split(' '))) {
      const reply = Buffer.from(bytes, 'hex');
      replies.set(`${level} ${option}`, Buffer.concat([reply], length ?? reply.length));
    }
  }
  return { sw, prototypes, record, answer };
}

/** The calls of one function, in the samples' form. */
export const callsOf = (name, calls) =>
  calls.filter((call) => call.name === name).map((call) => call.arguments.join(' '));
