import { execFileSync } from 'node:child_process';
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';

/** The path of a program from conda-forge, installed into .cache unless a variable of its name in capitals gives one. */
export function condaTool(name: string, version: string): string {
  const variable = name.toUpperCase();
  const prefix = fileURLToPath(new URL(`../.cache/${name}`, import.meta.url));
  const program = process.env[variable] || join(prefix, 'bin', name);
  if (process.env[variable] || existsSync(program)) return program;
  try {
    execFileSync('micromamba', ['create', '-yq', '-p', prefix, '-c', 'conda-forge', `${name}=${version}`]);
  } catch (cause) {
    throw new Error(
      `Could not install ${name} ${version}: install micromamba, or set ${variable} to its path`,
      { cause },
    );
  }
  return program;
}
