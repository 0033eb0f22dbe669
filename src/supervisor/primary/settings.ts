/** The options of `supervise`, checked and with their defaults. */
import type http from 'node:http';
import { resolve } from 'node:path';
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
import type { ProxySettings } from '../protocol.js';
import { workingFolder } from '../working-folder.js';
import { coreCount } from './core-count.js';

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
  /** A worker is ready only after its program has called `process.send('ready')`. It then need not listen. */
  readonly waitReady?: boolean | undefined;
  /** A worker is ready only after it has answered a GET of this path with a 2xx. The request goes to that worker alone. */
  readonly readyPath?: string | undefined;
  /** The port of the server that `readyPath` is asked of. The default is the first HTTP server that listens. */
  readonly readyPort?: number | undefined;
  /** Headers for the request of `readyPath`. */
  readonly readyHeaders?: Readonly<Record<string, string>> | undefined;
  /** If no worker has served for this long, the supervisor emits `'giveUp'` and stops. */
  readonly giveUpMs?: number | undefined;
  /** Puts a reload on trial: the old workers stand by until every new one has lasted this long. */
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

type OffByDefault = 'steer' | 'readyPath' | 'readyHeaders' | 'stallMs' | LimitName;

export type SupervisorSettings = {
  readonly [Name in Exclude<keyof SuperviseOptions, OffByDefault>]-?: NonNullable<SuperviseOptions[Name]>;
} & Pick<SuperviseOptions, OffByDefault> & {
    /** Only `run` has this. */
    readonly acceptProxy?: ProxySettings | undefined;
  };

/** With checks every 10 ms, it takes at most 20 ms from a stall to a ping, and 20 ms more to the verdict. */
export const DEFAULT_STALL_MS = 18;

/** The numbers that are off unless they are given, each with its least and its greatest value. */
const LIMITS = {
  idleTimeoutMs: [0, INT32_MAX],
  stopTimeoutMs: [0, INT32_MAX],
  readyPort: [1, 65_535],
  minUptimeMs: [0, INT32_MAX],
  giveUpMs: [1, INT32_MAX],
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

/** Node's servers take 16 KiB of headers by default. */
const MOST_HEADER_CHARACTERS = 8192;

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
  'readyHeaders',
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

/** A value may be a secret, so no error shows one. */
function checkReadyHeaders(value: unknown): Record<string, string> {
  const { validateHeaderName, validateHeaderValue } = requireLazily('node:http') as typeof http;
  const headers = Object.entries(checkObject(value, 'readyHeaders')).map(([name, text]): [string, string] => {
    try {
      validateHeaderName(name);
      validateHeaderValue(name, text as string);
      if (typeof text === 'string') return [name.toLowerCase(), text];
    } catch {
      // Node's own error would not name the option.
    }
    throw invalidValue(
      `readyHeaders must be valid in HTTP, and the name or the value of ${show(name)} is not`,
    );
  });
  if (JSON.stringify(headers).length > MOST_HEADER_CHARACTERS)
    throw invalidValue(`readyHeaders must be no longer than ${MOST_HEADER_CHARACTERS} characters in all`);
  return Object.fromEntries(headers);
}

/** A value may be a secret, so no error shows one. */
export function checkEnvironment(value: unknown): SupervisorSettings['env'] {
  if (value === process.env) return { ...process.env };
  return Object.fromEntries(
    Object.entries(checkObject(value, 'env')).map(([name, given]) => {
      if (!/^.[^=]*$/s.test(checkText(name, 'A name in env')))
        throw invalidValue("A name in env must not be empty, or contain '='");
      // Node's own `env` options take numbers too, and a port is often given as one.
      const text = typeof given === 'number' ? String(given) : given;
      if (text !== undefined && typeof text !== 'string')
        throw invalidType(`env[${show(name)}]`, 'a string', text);
      if (text?.includes('\0')) throw invalidValue(`env[${show(name)}] must not contain a NUL character`);
      return [name, text];
    }),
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

export function checkSuperviseOptions(options: unknown): SupervisorSettings {
  const given = checkKeys(options, 'options', KEYS);
  const { args = [], workers = Math.min(coreCount(), MAX_SLOTS), config = {}, steer, env = {} } = given;
  const { execArgv = inheritedFlags(), cwd: folder = '.' } = given;
  const { waitReady = false, readyPath, stallMs } = given;
  for (const name of ['readyPort', 'readyHeaders'] as const)
    if (given[name] !== undefined && readyPath === undefined)
      throw invalidValue(`${name} needs a path to ask for, as readyPath gives`);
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
    readyHeaders: given.readyHeaders === undefined ? undefined : checkReadyHeaders(given.readyHeaders),
    stallMs:
      stallMs === undefined || stallMs === null ? stallMs : checkInteger(stallMs, 'stallMs', 1, INT32_MAX),
    ...(Object.fromEntries(limits) as Record<LimitName, number | undefined>),
    ...(Object.fromEntries(durations) as Record<DurationName, number>),
  };
}
