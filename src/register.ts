/** `sockwright/register`, which puts the config that `SOCKWRIGHT_CONFIG` names in force before the program starts. */
import { resolve } from 'node:path';
import { getEnvironmentData, isMainThread, setEnvironmentData } from 'node:worker_threads';
import { givePresentFlagsToThreads, guardThreadEnds } from '../native/node/threads.js';
import { invalidValue } from '../platforms/base/arguments.js';
import { readConfigFile } from './config/file.js';
import type { SocketConfig } from './config/resolve.js';
import { holdDefaults } from './prepare/default-options.js';
import { pointFlagsAt, pointNodeOptionsAt, REGISTER_FILE } from './prepare/register-flags.js';
import { workingFolder } from './supervisor/working-folder.js';

/** Node loads this again in each worker thread, which gets the config that was read, whatever has become of the file. */
const INHERITED = 'sockwright.register.2';
/** A forked child may get Node's flags without the environment. This flag means nothing to Node, and carries the path. */
const CONFIG_FLAG = '--conditions=sockwright-config:';

interface Start {
  readonly config: SocketConfig;
  readonly path: string;
  /** Where Node has looked `sockwright/register` up, if a flag names it. */
  readonly folder: string | undefined;
  readonly isParents: boolean;
}

/** Returns whether a flag loads this file. */
function passOnToChildren(path: string): boolean {
  const { env, execArgv } = process;
  const isInFlags = pointFlagsAt('', execArgv).join() !== execArgv.join();
  const others = pointFlagsAt(REGISTER_FILE, execArgv).filter((flag) => !flag.startsWith(CONFIG_FLAG));
  if (isInFlags) execArgv.splice(0, Infinity, ...others, CONFIG_FLAG + path);
  const options = env.NODE_OPTIONS ?? '';
  const isInOptions = pointNodeOptionsAt('', options) !== options;
  if (isInOptions) env.NODE_OPTIONS = pointNodeOptionsAt(REGISTER_FILE, options);
  return isInFlags || isInOptions;
}

function startProcess(): Start {
  const { env, execArgv } = process;
  const given =
    env.SOCKWRIGHT_CONFIG || execArgv.find((flag) => flag.startsWith(CONFIG_FLAG))?.slice(CONFIG_FLAG.length);
  if (!given)
    throw invalidValue(
      'SOCKWRIGHT_CONFIG is not set; sockwright/register needs it to name a JSON config file',
    );
  const config = readConfigFile(given);
  // A child process loads this again too, and may start in another folder.
  const path = (env.SOCKWRIGHT_CONFIG = resolve(workingFolder(), given));
  const isParents = env.SOCKWRIGHT_REGISTERED === `${process.ppid}:${path}`;
  env.SOCKWRIGHT_REGISTERED = `${process.pid}:${path}`;
  const start = { config, path, isParents, folder: passOnToChildren(path) ? process.cwd() : undefined };
  setEnvironmentData(INHERITED, start);
  return start;
}

function isElsewhere(folder: string): boolean {
  try {
    return process.cwd() !== folder;
  } catch {
    return true;
  }
}

export function register(): void {
  try {
    const inherited = getEnvironmentData(INHERITED) as Start | undefined;
    if (inherited) passOnToChildren(inherited.path);
    const { config, folder, isParents } = inherited ?? startProcess();
    holdDefaults({ config, source: 'defaults', isParents });
    guardThreadEnds();
    if (folder !== undefined) givePresentFlagsToThreads(() => isElsewhere(folder));
  } catch (error) {
    // A thread's exit would tell its parent nothing of the cause.
    if (!isMainThread) throw error;
    process.stderr.write(`sockwright: ${(error as Error).message}\n`);
    process.exit(1);
  }
}
