/** Finds zig, whose C compiler ships every system's headers, and runs it. */
import { execFile, execFileSync } from 'node:child_process';
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { condaTool } from '../conda-tool.js';

// Another release ships other headers, and so would give other tables.
const VERSION = '0.15.2';
const findZig = (): string => condaTool('zig', VERSION);

/** Compiles `source` for `target` and returns the compiler's output. */
export async function compile(source: string, target: string, flags: readonly string[]): Promise<Buffer> {
  const folder = mkdtempSync(join(tmpdir(), 'sockwright-headers-'));
  const [input, output] = [join(folder, 'probe.c'), join(folder, 'probe.out')];
  try {
    writeFileSync(input, source);
    await promisify(execFile)(findZig(), ['cc', '-target', target, '-w', ...flags, '-o', output, input]);
    return readFileSync(output);
  } finally {
    rmSync(folder, { recursive: true });
  }
}

/** Numbers from a file of zig's standard library. `names` gives each one's C name, and its name in that file. */
export function readZigConstants(
  file: string,
  names: Readonly<Record<string, string>>,
): Record<string, number> {
  const folder = /\.lib_dir = "(.*)"/.exec(execFileSync(findZig(), ['env'], { encoding: 'utf8' }))?.[1];
  if (folder === undefined) throw new Error(`zig did not say where its library is: is it ${VERSION}?`);
  const source = readFileSync(join(folder, file), 'utf8');
  return Object.fromEntries(
    Object.entries(names).map(([cName, name]) => {
      const found = [...source.matchAll(new RegExp(`pub const ${name} = (\\d+);`, 'g'))];
      if (found.length !== 1) throw new Error(`${file} defines ${name} ${found.length} times`);
      return [cName, Number(found[0]?.[1])];
    }),
  );
}
