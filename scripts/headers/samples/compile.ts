/** Compiles samples as constants, and finds their bytes in the object file. Nothing is run. */
import { isDeepStrictEqual } from 'node:util';
import { preamble } from '../evaluate.js';
import type { System } from '../systems.js';
import { compile } from '../zig.js';
import type { Call, Samples, Value } from './sample.js';

/** For each sample, its calls: the numbers in decimal, then the bytes in hexadecimal. */
type Compiled = Record<string, string[]>;

class Constants {
  readonly lines: string[] = [];
  #object: Buffer = Buffer.alloc(0);

  /** Returns the way to read the value once it is compiled. */
  add({ type, initializer }: Value): () => Buffer {
    const marker = `<<sample ${this.lines.length}>>`;
    const layout = `char marker[${marker.length}]; unsigned size; __typeof__(${type}) value;`;
    this.lines.push(
      `const struct __attribute__((packed)) { ${layout} } sample${this.lines.length} =
        { "${marker}", sizeof(${type}), ${initializer} };`,
    );
    return () => {
      const at = this.#object.indexOf(marker);
      if (at === -1) throw new Error(`The compiler left out ${initializer}`);
      const start = at + marker.length + 4;
      return Buffer.from(this.#object.subarray(start, start + this.#object.readUInt32LE(start - 4)));
    };
  }

  addInt(expression: string): () => number {
    const read = this.add({ type: 'int', initializer: expression });
    return () => read().readInt32LE();
  }

  addWithOverlays(value: Value): () => Buffer {
    const read = this.add(value);
    const overlays = Object.entries(value.overlays ?? {}).map(
      ([field, overlay]) =>
        [this.add(overlay), this.addInt(`__builtin_offsetof(${value.type}, ${field})`)] as const,
    );
    return () => {
      const bytes = read();
      for (const [overlay, offset] of overlays) bytes.set(overlay(), offset());
      return bytes;
    };
  }

  async compile(head: readonly string[], target: string): Promise<void> {
    this.#object = await compile([...head, ...this.lines, ''].join('\n'), target, ['-g0', '-c']);
  }
}

async function compileFor(system: System, samples: Samples, target: string): Promise<Compiled> {
  const constants = new Constants();
  const addCall = ({ numbers, value }: Call): (() => string) => {
    const [ints, bytes] = [
      numbers.map((number) => constants.addInt(number)),
      value && constants.addWithOverlays(value),
    ];
    return () => [...ints.map((read) => read()), ...(bytes ? [bytes().toString('hex')] : [])].join(' ');
  };
  const readers = Object.entries(samples).map(([name, calls]) => [name, calls.map(addCall)] as const);
  await constants.compile(preamble(system, system.units[0]?.includes ?? []), target);
  return Object.fromEntries(readers.map(([name, calls]) => [name, calls.map((read) => read())]));
}

/** Throws if the system's architectures disagree, since the tests hold one set for all. */
export async function compileSamples(system: System, samples: Samples): Promise<Compiled> {
  const targets = Object.values(system.targets);
  const [first = {}, ...others] = await Promise.all(
    targets.map((target) => compileFor(system, samples, target)),
  );
  if (!others.every((other) => isDeepStrictEqual(other, first)))
    throw new Error(`The samples differ between ${targets.join(' and ')}`);
  return first;
}
