/** Programs that print how many milliseconds their first use of a package takes. Each has a socket beforehand. */
import { cpSync, mkdirSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { BENCH, OUTPUT } from '../support/programs.js';

const PROJECT = join(BENCH, '..');

/** Each has the package's name, and what is done with its exports. */
const USES = {
  koffi: [
    'koffi',
    "api.load(null).func('int setsockopt(int, int, int, void *, int)')(server._handle.fd, 0, 2, Int32Array.of(9), 4)",
  ],
  option: ['sockwright/options', "api.setOption(server, 'ttl', 9)"],
  listener: ['sockwright', "(await api.tcp().reusePort().bind('127.0.0.1:0').listen()).close()"],
} as const;

export type Use = keyof typeof USES;

/** A project in which the package is installed as a user has it, since a package finds itself by another way. */
export function installedProject(): string {
  const folder = join(OUTPUT, 'installed');
  const modules = join(folder, 'node_modules');
  rmSync(folder, { recursive: true, force: true });
  mkdirSync(modules, { recursive: true });
  writeFileSync(join(folder, 'package.json'), '{}');
  for (const name of ['package.json', 'dist'])
    cpSync(join(PROJECT, name), join(modules, 'sockwright', name), { recursive: true });
  for (const name of ['koffi', '@koromix'])
    symlinkSync(join(PROJECT, 'node_modules', name), join(modules, name));
  return folder;
}

export function firstUseProgram(project: string, use: Use, loader: 'require' | 'import'): string {
  const [name, work] = USES[use];
  const load = (what: string): string =>
    loader === 'require' ? `require('${what}')` : `await import('${what}')`;
  const path = join(project, `${use}.${loader === 'require' ? 'cjs' : 'mjs'}`);
  writeFileSync(
    path,
    `(async () => {
      const server = (${load('node:net')}).createServer().listen(0).unref();
      const start = process.hrtime.bigint();
      const api = ${load(name)};
      ${work};
      const ms = Number(process.hrtime.bigint() - start) / 1e6;
      process.stdout.write(String(ms));
    })();`,
  );
  return path;
}
