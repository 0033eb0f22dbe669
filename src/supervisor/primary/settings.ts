/** The options of `supervise`, checked and with their defaults. */
import type os from 'node:os';
import { resolve } from 'node:path';
import { cgroupCpuLimit } from '../../../native/linux/cpu-limit.js';
import { requireLazily } from '../../../native/require-lazily.js';
import {
  checkBoolean,
  checkChoice,
  checkInteger,
  checkKeys,
  checkObject,
  INT32_MAX,
  invalidType,
  invalidValue,
  show,
} from '../../../platforms/base/arguments.js';
import { checkConfig, type SocketConfig } from '../../config/resolve.js';
import { MAX_SLOTS } from '../../sharing/group-sockets.js';
import { workingFolder } from '../working-folder.js';

export type Steer = 'load' | 'hash' | 'client';

/** What `supervise` runs, and how. */
export interface SuperviseOptions {
  /** The program, relative to `cwd`. Symlinks in the path are followed anew at each reload. */
  readonly script: string;
  /** The program's arguments. */
  readonly args?: readonly string[] | undefined;
  /** The default is one for each core that this process may use, within its cgroup's CPU limit. */
  readonly workers?: number | undefined;
  /** Socket options for the listeners. */
  readonly config?: SocketConfig | undefined;
  /**
   * `'load'` evens out kept-alive connections, `'client'` keeps each source IP address on one slot, and `'hash'` leaves it
   * to the kernel. The first two are Linux only. The default is `'load'` there, and `'hash'` elsewhere.
   */
  readonly steer?: Steer | undefined;
  /** Laid over this process's environment. `undefined` removes a variable. */
  readonly env?: Readonly<Record<string, string | undefined>> | undefined;
  /** Node's flags for the workers. The default is this process's. */
  readonly execArgv?: readonly string[] | undefined;
  /** The workers' working folder. Symlinks in the path are followed anew at each reload. */
  readonly cwd?: string | undefined;
  /** How long a worker may take to become ready. The default is 30 s. */
  readonly startTimeoutMs?: number | undefined;
  /** How long a leaving worker may drain. The default is 20 s. */
  readonly drainTimeoutMs?: number | undefined;
  /** How long a draining worker keeps an idle connection open. By default it keeps it for as long as its server would. */
  readonly idleTimeoutMs?: number | undefined;
  /** How long a worker has to exit once its drain time is up, before it gets SIGKILL. The default is 5 s. */
  readonly killTimeoutMs?: number | undefined;
  /** How long `stop` goes on serving before it closes the ports. The default is 0. */
  readonly stopDelayMs?: number | undefined;
  /** How long a worker may drain on a stop. The default is `drainTimeoutMs`. */
  readonly stopTimeoutMs?: number | undefined;
  /** A worker is ready only after its program has called `process.send('ready')`. */
  readonly waitReady?: boolean | undefined;
  /** A worker is ready only after it has answered a GET of this path with a 2xx. The request goes to that worker alone. */
  readonly readyPath?: string | undefined;
  /** The port of the server that `readyPath` is asked of. The default is the first HTTP server that listens. */
  readonly readyPort?: number | undefined;
  /** Makes a reload all or nothing: the old workers stand by until every new one has lasted this long. */
  readonly minUptimeMs?: number | undefined;
  /** A worker whose event loop has been silent for this long is killed and replaced. */
  readonly hangTimeoutMs?: number | undefined;
  /** A worker whose resident memory passes this many MiB is replaced, its successor first. */
  readonly maxMemoryMb?: number | undefined;
  /**
   * How long a worker may be silent before its queue is lent to others, and `null` never lends it. The default is 18,
   * except that a stall moves no UDP flow of a `reusePort` socket, and no client under `steer: 'client'`.
   */
  readonly stallMs?: number | null | undefined;
}

type OffByDefault = 'steer' | 'readyPath' | 'stallMs' | LimitName;

export type SupervisorSettings = {
  readonly [Name in Exclude<keyof SuperviseOptions, OffByDefault>]-?: NonNullable<SuperviseOptions[Name]>;
} & Pick<SuperviseOptions, OffByDefault> & {
    /** Only `run` has this. */
    readonly acceptProxy?: readonly string[] | undefined;
  };

/** With checks every 10 ms, it takes at most 20 ms from a stall to a ping, and 20 ms more to the verdict. */
export const DEFAULT_STALL_MS = 18;

/** The numbers that are off unless they are given, each with its least and its greatest value. */
const LIMITS = {
  idleTimeoutMs: [0, INT32_MAX],
  stopTimeoutMs: [0, INT32_MAX],
  readyPort: [1, 65_535],
  minUptimeMs: [0, INT32_MAX],
  hangTimeoutMs: [1, INT32_MAX],
  maxMemoryMb: [1, INT32_MAX],
} as const;

export type LimitName = keyof typeof LIMITS;
export const LIMIT_NAMES = Object.keys(LIMITS) as readonly LimitName[];

export const DEFAULT_DURATIONS = {
  startTimeoutMs: 30_000,
  drainTimeoutMs: 20_000,
  killTimeoutMs: 5000,
  stopDelayMs: 0,
} as const;

export type DurationName = keyof typeof DEFAULT_DURATIONS;
export const DURATION_NAMES = Object.keys(DEFAULT_DURATIONS) as readonly DurationName[];

const KEYS = [
  'script',
  'args',
  'workers',
  'config',
  'steer',
  'env',
  'execArgv',
  'cwd',
  'waitReady',
  'readyPath',
  'stallMs',
  ...DURATION_NAMES,
  ...LIMIT_NAMES,
] as const;

export const checkWorkerCount = (count: unknown): number => checkInteger(count, 'workers', 1, MAX_SLOTS);

function checkText(value: unknown, name: string): string {
  if (typeof value !== 'string') throw invalidType(name, 'a string', value);
  if (value.includes('\0')) throw invalidValue(`${name} must not contain a NUL character: ${show(value)}`);
  return value;
}

function checkPath(value: unknown, name: string): string {
  if (value === '') throw invalidValue(`${name} must not be empty`);
  return checkText(value, name);
}

function checkTexts(value: unknown, name: string): string[] {
  if (!Array.isArray(value)) throw invalidType(name, 'an array of strings', value);
  return Array.from(value, (text, index) => checkText(text, `${name}[${index}]`));
}

function checkReadyPath(value: unknown): string {
  const path = checkText(value, 'readyPath');
  if (/^\/[!-~]{0,2000}$/.test(path)) return path;
  throw invalidValue(
    `readyPath must start with '/', and have spaces and other characters percent-encoded; received ${show(path)}`,
  );
}

function checkEnvironment(value: unknown): SupervisorSettings['env'] {
  if (value === process.env) return { ...process.env };
  return Object.fromEntries(
    Object.entries(checkObject(value, 'env')).map(([name, text]) => [
      checkText(name, 'A name in env'),
      // Node's own `env` options take numbers too, and a port is often given as one.
      text === undefined
        ? text
        : checkText(typeof text === 'number' ? String(text) : text, `env[${show(name)}]`),
    ]),
  );
}

/** This process's flags, less those that would have a worker run this process's program. */
function inheritedFlags(): string[] {
  const isAboutProgram = (flag = ''): boolean => /^(-e|-p|-pe|--eval|--print|--input-type)(=|$)/.test(flag);
  return process.execArgv.filter((flag, index, all) => {
    const before = all[index - 1];
    return !isAboutProgram(flag) && !(isAboutProgram(before) && !before?.includes('='));
  });
}

const coreCount = (): number =>
  Math.min(
    (requireLazily('node:os') as typeof os).availableParallelism(),
    Math.ceil(cgroupCpuLimit()),
    MAX_SLOTS,
  );

export function checkSuperviseOptions(options: unknown): SupervisorSettings {
  const given = checkKeys(options, 'options', KEYS);
  const { args = [], workers = coreCount(), config = {}, steer, env = {} } = given;
  const { execArgv = inheritedFlags(), cwd: folder = '.' } = given;
  const { waitReady = false, readyPath, stallMs } = given;
  if (given.readyPort !== undefined && readyPath === undefined)
    throw invalidValue('readyPort needs a path to ask for, as readyPath gives');
  const limits = LIMIT_NAMES.map((name) => [
    name,
    given[name] === undefined ? undefined : checkInteger(given[name], name, LIMITS[name][0], LIMITS[name][1]),
  ]);
  const cwd = resolve(workingFolder(), checkPath(folder, 'cwd'));
  const durations = DURATION_NAMES.map((name) => {
    const { [name]: value = DEFAULT_DURATIONS[name] } = given;
    return [name, checkInteger(value, name, name === 'startTimeoutMs' ? 1 : 0, INT32_MAX)];
  });
  return {
    script: resolve(cwd, checkPath(given.script, 'script')),
    args: checkTexts(args, 'args'),
    workers: checkWorkerCount(workers),
    config: checkConfig(config),
    steer: steer === undefined ? steer : checkChoice<Steer>(steer, 'steer', ['load', 'hash', 'client']),
    env: checkEnvironment(env),
    execArgv: checkTexts(execArgv, 'execArgv'),
    cwd,
    waitReady: checkBoolean(waitReady, 'waitReady'),
    readyPath: readyPath === undefined ? readyPath : checkReadyPath(readyPath),
    stallMs:
      stallMs === undefined || stallMs === null ? stallMs : checkInteger(stallMs, 'stallMs', 1, INT32_MAX),
    ...(Object.fromEntries(limits) as Record<LimitName, number | undefined>),
    ...(Object.fromEntries(durations) as Record<DurationName, number>),
  };
}
