// Nothing of macOS can run here, but its builds of Node can be read. They must export what koffi and this package look up.
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { FOR_ANOTHER_SYSTEM } from '../support/needs.js';
import { PROJECT } from '../support/programs.js';

/** Pairs of a Node and koffi's binary for the same processor, from the matrix's target `symbols`. */
const BUILDS = JSON.parse(process.env.SOCKWRIGHT_MACOS_BUILDS ?? '[]');
const [SYMTAB, DYLD_INFO, EXPORTS_TRIE] = [2, 0x8000_0022, 0x8000_0033];
const OF_NODE = /^(napi|node_api|uv)_/;

/** Where the first load command of a type starts in a 64-bit Mach-O file. */
function commandOf(file, type) {
  expect(file.readUInt32LE(0)).toBe(0xfeed_facf);
  for (let at = 32, left = file.readUInt32LE(16); left > 0; left--, at += file.readUInt32LE(at + 4))
    if (file.readUInt32LE(at) === type) return at;
}

const textAt = (file, at) => file.toString('latin1', at, file.indexOf(0, at));

/** The names that dyld can find, which it keeps in a trie. */
function exportsOf(file) {
  const own = commandOf(file, EXPORTS_TRIE);
  const root = file.readUInt32LE(own ? own + 8 : commandOf(file, DYLD_INFO) + 40);
  const names = new Set();
  (function visit(at, name) {
    function number() {
      let value = 0;
      for (let scale = 1, byte = 0x80; byte & 0x80; scale *= 128)
        value += ((byte = file[at++]) & 0x7f) * scale;
      return value;
    }
    const size = number();
    if (size > 0) names.add(name.slice(1));
    at += size;
    for (let left = file[at++]; left > 0; left--) {
      const edge = textAt(file, at);
      at += edge.length + 1;
      visit(root + number(), name + edge);
    }
  })(root, '');
  return names;
}

function importsOf(file) {
  const [symbols, count, strings] = [8, 12, 16].map((field) =>
    file.readUInt32LE(commandOf(file, SYMTAB) + field),
  );
  const UNDEFINED_EXTERNAL = 1;
  return Array.from({ length: count }, (_, index) => symbols + index * 16)
    .filter((at) => file[at + 4] === UNDEFINED_EXTERNAL)
    .map((at) => textAt(file, strings + file.readUInt32LE(at)).slice(1));
}

/** The functions of Node's that a prototype or a lookup in the source names. */
const lookedUp = () =>
  readdirSync(join(PROJECT, 'native'), { recursive: true })
    .filter((name) => name.endsWith('.ts'))
    .flatMap(
      (name) =>
        readFileSync(join(PROJECT, 'native', name), 'utf8').match(/(?<=[' *])(napi|uv)_\w+(?=[('])/g) ?? [],
    );

test("macOS's builds of Node export each symbol that koffi and this package look up", (t) => {
  if (BUILDS.length === 0) t.skip(`${FOR_ANOTHER_SYSTEM} the matrix's target symbols`);
  const ours = lookedUp();
  expect(ours).toEqual(expect.arrayContaining(['uv_walk', 'uv_poll_stop', 'napi_add_env_cleanup_hook']));
  for (const { node, koffi } of BUILDS) {
    const koffis = importsOf(readFileSync(koffi)).filter((name) => OF_NODE.test(name));
    expect(koffis).toContain('uv_poll_init_socket');
    const exported = exportsOf(readFileSync(node));
    const missing = [...ours, ...koffis, 'uv_none'].filter((name) => !exported.has(name));
    expect(missing, node).toEqual(['uv_none']);
  }
});
