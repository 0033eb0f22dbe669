/** Mistakes in how `run` is started that would otherwise show only as a puzzling failure. */
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { show } from '../../../platforms/base/arguments.js';

const PACKAGE_MANAGERS = ['npm', 'yarn', 'pnpm', 'bun'];
/** Yarn needs its own hooks in every process, and `register` is meant for all. */
const HARMLESS_PRELOAD = /sockwright[\\/](?:dist[\\/])?register|register\.cjs|\.pnp\./;

/** Words for the log, if `NODE_OPTIONS` has loaded a module of the program's into this process too. */
export function preloadAdvice(nodeOptions = ''): string | undefined {
  const flags = nodeOptions.matchAll(
    /(?:^|\s)(-r|--require|--import|--(?:experimental-)?loader)[=\s]+("[^"]*"|\S+)/g,
  );
  const [, flag, module] = [...flags].find(([, , name = '']) => !HARMLESS_PRELOAD.test(name)) ?? [];
  if (module === undefined) return undefined;
  const moved = `--node-arg=${flag === '-r' ? '--require' : flag}=${module}`;
  return `NODE_OPTIONS loads ${show(module)} into the supervisor too, where an agent can take a port that is meant for the workers; give it to them alone with ${show(moved)}`;
}

function packageScript(folder: string, name: string): unknown {
  try {
    const { scripts } = JSON.parse(readFileSync(join(folder, 'package.json'), 'utf8')) as {
      scripts: Record<string, unknown>;
    };
    return scripts[name];
  } catch {
    return undefined;
  }
}

/** For operands that name no file. `undefined` unless they look like a command. */
export function commandAdvice(
  [command = '', ...args]: readonly string[],
  folder: string,
): string | undefined {
  if (/[./\\]/.test(command)) return undefined;
  const name = PACKAGE_MANAGERS.includes(command) ? args.find((word) => word !== 'run') : undefined;
  const script = name === undefined ? undefined : packageScript(folder, name);
  const file = (typeof script === 'string' ? script.split(' ') : args).find((word) =>
    /\.[cm]?[jt]s$/.test(word),
  );
  const found = typeof script === 'string' ? ` (the script ${show(name)} runs ${show(script)})` : '';
  return `run takes the program's file and not a command${found}, as in ${show(`sockwright run ${file ?? 'server.js'}`)}`;
}
