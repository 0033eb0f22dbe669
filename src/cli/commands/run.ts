import { resolve } from 'node:path';
import {
  checkChoice,
  checkInteger,
  INT32_MAX,
  parseWholeNumber,
  show,
} from '../../../platforms/base/arguments.js';
import { readConfigFile } from '../../config/file.js';
import { DEFAULT_HEADER_TIMEOUT_MS } from '../../proxy/gate.js';
import { TrustedPeers } from '../../proxy/trusted-peers.js';
import { parseAddress } from '../../sockets/address.js';
import {
  checkSuperviseOptions,
  DEFAULT_DURATIONS,
  DEFAULT_STALL_MS,
  DURATION_NAMES,
  type DurationName,
  LIMIT_NAMES,
  type LimitName,
  type SupervisorSettings,
} from '../../supervisor/primary/settings.js';
import type { ProxySettings } from '../../supervisor/protocol.js';
import { workingFolder } from '../../supervisor/working-folder.js';
import { type Command, type Flag, type Invocation, UsageError } from '../command.js';
import { CONTROL_VARIABLE } from '../control/messages.js';
import { LOG_FORMATS, type LogFormat } from '../service/log.js';
import { MANAGER_VARIABLES } from '../service/manager.js';
import type { MetricsAddress } from '../service/metrics-server.js';
import { runService } from '../service/run-service.js';
import { controlPathOf } from './control.js';

const DURATIONS: Readonly<Record<DurationName, string>> = {
  startTimeoutMs: 'How long a worker may take to become ready',
  drainTimeoutMs: 'How long a leaving worker may drain',
  killTimeoutMs: 'How long a worker has to exit once its drain time is up',
  stopDelayMs: 'How long a stop goes on serving before it closes the ports',
};

const LIMITS: Readonly<Record<LimitName, Flag>> = {
  idleTimeoutMs: {
    value: 'MS',
    description: "How long a draining worker keeps an idle connection (its server's own time)",
  },
  stopTimeoutMs: { value: 'MS', description: 'How long a worker may drain on a stop (--drain-timeout-ms)' },
  readyPort: { value: 'PORT', description: 'The server that --ready-path is asked of (the first for HTTP)' },
  minUptimeMs: {
    value: 'MS',
    description: 'Keep the old workers until every new one has done well for this long',
  },
  giveUpMs: { value: 'MS', description: 'Stop and exit 1 once no worker has served for this long' },
  hangTimeoutMs: {
    value: 'MS',
    description: 'Kill and replace a worker whose event loop is silent this long',
  },
  maxMemoryMb: { value: 'MB', description: 'Replace a worker whose resident memory passes this many MiB' },
};

const MAX_PORT = 65_535;
const CONFIG_VARIABLE = 'SOCKWRIGHT_CONFIG';

const flagFor = (name: string): string =>
  name.replace('readyHeaders', 'readyHeader').replace(/[A-Z]/g, (letter) => `-${letter.toLowerCase()}`);

function wholeNumber(flag: string, text: string | undefined, orElse = ''): number | undefined {
  if (text === undefined) return undefined;
  const number = parseWholeNumber(text);
  if (number === undefined)
    throw new UsageError(`--${flag} must be a whole number${orElse}; received ${show(text)}`);
  return number;
}

/** The message of a failed check starts with the name of the setting, which becomes that of its flag. */
function checkAsFlags<T>(check: () => T): T {
  try {
    return check();
  } catch (error) {
    throw new UsageError(
      (error as Error).message.replace(/^(?!script)\w+|readyPath(?= gives)/g, (name) => `--${flagFor(name)}`),
    );
  }
}

function nodeArgsFrom(invocation: Invocation): readonly string[] {
  const nodeArgs = invocation.values('node-arg');
  // Node would run anything else as the program.
  if (nodeArgs[0]?.startsWith('-') === false)
    throw new UsageError(`--node-arg must be one of Node's flags; received ${show(nodeArgs[0])}`);
  return nodeArgs;
}

function proxiesFrom(invocation: Invocation): ProxySettings | undefined {
  const needless = ['accept-proxy-port', 'accept-proxy-timeout-ms'].find((flag) => invocation.has(flag));
  if (!invocation.has('accept-proxy')) {
    if (needless) throw new UsageError(`--${needless} needs the proxies to trust, as --accept-proxy gives`);
    return undefined;
  }
  const listed = (flag: string): string[] =>
    invocation.values(flag).flatMap((list) => list.split(',').map((each) => each.trim()));
  const from = listed('accept-proxy');
  const ports = listed('accept-proxy-port').map((text) => wholeNumber('accept-proxy-port', text) as number);
  const timeoutMs = wholeNumber('accept-proxy-timeout-ms', invocation.value('accept-proxy-timeout-ms'));
  checkAsFlags(() => {
    new TrustedPeers(from, 'acceptProxy');
    for (const port of ports) checkInteger(port, 'acceptProxyPort', 1, MAX_PORT);
    if (timeoutMs !== undefined) checkInteger(timeoutMs, 'acceptProxyTimeoutMs', 1, INT32_MAX);
  });
  return { from, ports: ports.length > 0 ? ports : undefined, timeoutMs };
}

/** A value may be a secret, so no error shows one. */
function readyHeadersFrom(invocation: Invocation): Record<string, string> | undefined {
  const headers = new Map<string, string>();
  for (const header of invocation.values('ready-header')) {
    const [, name, value = ''] = /^([^:]+):(.*)$/s.exec(header) ?? [];
    if (name === undefined)
      throw new UsageError("--ready-header must be a name and a value, as in 'Host: example.com'");
    const earlier = headers.get(name.toLowerCase());
    headers.set(name.toLowerCase(), (earlier === undefined ? '' : `${earlier}, `) + value.trim());
  }
  return headers.size > 0 ? Object.fromEntries(headers) : undefined;
}

/** A bare port is loopback's, since the metrics name files and addresses. */
function metricsAddressFrom(invocation: Invocation): MetricsAddress | undefined {
  const text = invocation.value('metrics');
  if (text === undefined) return undefined;
  try {
    const { host, port } = parseAddress(parseWholeNumber(text) === undefined ? text : `127.0.0.1:${text}`);
    return { host, port };
  } catch {
    throw new UsageError(
      `--metrics must be a port, or an address such as 0.0.0.0:9464; received ${show(text)}`,
    );
  }
}

function settingsFrom(invocation: Invocation): SupervisorSettings {
  const [script, ...args] = invocation.operands;
  if (script === undefined) throw new UsageError('Name the program to run, as in: sockwright run app.js');
  const numbers = ['workers', ...DURATION_NAMES, ...LIMIT_NAMES].map((name) => [
    name,
    wholeNumber(flagFor(name), invocation.value(flagFor(name))),
  ]);
  const options: unknown = {
    script,
    args,
    steer: invocation.value('steer'),
    cwd: invocation.value('cwd'),
    env: Object.fromEntries([...MANAGER_VARIABLES, CONTROL_VARIABLE].map((name) => [name, undefined])),
    waitReady: invocation.has('wait-ready'),
    readyPath: invocation.value('ready-path'),
    readyHeaders: readyHeadersFrom(invocation),
    stallMs:
      invocation.value('stall-ms') === 'off'
        ? null
        : wholeNumber('stall-ms', invocation.value('stall-ms'), " or 'off'"),
    ...Object.fromEntries(numbers),
  };
  const settings = checkAsFlags(() => checkSuperviseOptions(options));
  return {
    ...settings,
    execArgv: [...settings.execArgv, ...nodeArgsFrom(invocation)],
    acceptProxy: proxiesFrom(invocation),
  };
}

export const run: Command = {
  summary: 'Run a program as several workers that share its ports',
  operands: 'SCRIPT [ARGS…]',
  wrapsProgram: true,
  flags: {
    workers: { value: 'N', description: 'How many workers to run (one a core)' },
    config: {
      value: 'FILE',
      description: `Socket options as JSON; not relative to --cwd ($${CONFIG_VARIABLE})`,
    },
    steer: {
      value: 'load|hash|client',
      description: "'load' evens out connections, 'client' keeps each IP address on one worker (load)",
    },
    cwd: { value: 'FOLDER', description: "The workers' working folder, which SCRIPT is relative to" },
    control: {
      value: 'PATH',
      description: `A socket for status, reload, scale and stop ($${CONTROL_VARIABLE})`,
    },
    metrics: {
      value: 'ADDRESS',
      description: 'Serve /metrics for Prometheus; a bare port is on loopback only',
    },
    'log-format': { value: 'text|json', description: "'json' logs one object a line (text)" },
    'node-arg': {
      value: 'ARG',
      takesFlag: true,
      description: "A flag for the workers' Node, as in --node-arg=--import=tsx; repeatable",
    },
    primary: { value: 'FILE', description: 'A module to run in the supervisor first; relative to --cwd' },
    'accept-proxy': {
      value: 'CIDR,…',
      description: 'Read a PROXY protocol header from these peers, on every server',
    },
    'accept-proxy-port': { value: 'PORT', description: 'Read it only on this port; repeatable' },
    'accept-proxy-timeout-ms': {
      value: 'MS',
      description: `How long a proxy may take to send it (${DEFAULT_HEADER_TIMEOUT_MS})`,
    },
    'wait-ready': { description: "A worker is ready only after process.send('ready'), and need not listen" },
    'ready-path': {
      value: 'PATH',
      description: 'A worker is ready only after it answers this GET with a 2xx',
    },
    'ready-header': {
      value: 'HEADER',
      description: "A header for that request, as in 'Host: example.com'; repeatable",
    },
    ...Object.fromEntries(LIMIT_NAMES.map((name) => [flagFor(name), LIMITS[name]])),
    'stall-ms': {
      value: 'MS|off',
      description: `How soon a silent worker's queue is lent to others (${DEFAULT_STALL_MS})`,
    },
    ...Object.fromEntries(
      DURATION_NAMES.map((name) => [
        flagFor(name),
        { value: 'MS', description: `${DURATIONS[name]} (${DEFAULT_DURATIONS[name]})` },
      ]),
    ),
  },
  notes: [
    'Flags after SCRIPT go to the program.',
    'SIGHUP rereads the config and replaces the workers one at a time. SIGTTIN adds a worker and SIGTTOU removes one. ' +
      'SIGTERM, SIGINT and SIGQUIT drain the workers and exit 0. A second SIGINT ends the drain at once.',
  ],
  run(invocation) {
    const settings = settingsFrom(invocation);
    const config = invocation.value('config') ?? (process.env[CONFIG_VARIABLE] || undefined);
    const primary = invocation.value('primary');
    if (primary === '') throw new UsageError('--primary must not be empty');
    const configPath = config === undefined ? undefined : resolve(workingFolder(), config);
    const format = invocation.value('log-format') ?? 'text';
    return runService({
      settings,
      readConfig: () => (configPath === undefined ? {} : readConfigFile(configPath)),
      logFormat: checkAsFlags(() => checkChoice<LogFormat>(format, 'logFormat', LOG_FORMATS)),
      operands: invocation.operands,
      metricsAddress: metricsAddressFrom(invocation),
      controlPath: controlPathOf(invocation),
      primaryPath: primary === undefined ? undefined : resolve(settings.cwd, primary),
    });
  },
};
