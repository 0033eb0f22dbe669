/** Finds zig, whose C compiler ships every system's headers, and runs it. */
import { execFile, execFileSync } from 'node:child_process';
import { existsSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';

// Another release ships other headers, and so would give other tables.
const VERSION = '0.15.2';
const PREFIX = fileURLToPath(new URL('../../.cache/zig', import.meta.url));

function findZig(): string {
  if (process.env.ZIG) return process.env.ZIG;
  const zig = join(PREFIX, 'bin', 'zig');
  if (existsSync(zig)) return zig;
  try {
    execFileSync('micromamba', ['create', '-yq', '-p', PREFIX, '-c', 'conda-forge', `zig=${VERSION}`]);
  } catch (cause) {
    throw new Error(`Could not install zig ${VERSION}: install micromamba, or set ZIG to its path`, {
      cause,
    });
  }
  return zig;
}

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
