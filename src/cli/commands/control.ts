/** The commands that ask a running supervisor through its control socket. */
import { currentPlatform } from '../../../native/system.js';
import { parseWholeNumber, show } from '../../../platforms/base/arguments.js';
import { checkWorkerCount } from '../../supervisor/primary/settings.js';
import { type Command, EXIT, type ExitCode, type Invocation, UsageError } from '../command.js';
import { ask } from '../control/client.js';
import {
  CONTROL_VARIABLE,
  encode,
  MAX_ENV_REQUEST_BYTES,
  type Request,
  type Result,
} from '../control/messages.js';
import { showProgress } from '../control/progress.js';
import { statusTable } from '../control/status-table.js';
import { messageOf, print, printJson } from '../output.js';
import type { Follower } from '../service/log.js';
import { plainText } from '../wording.js';

const FLAGS = {
  control: { value: 'PATH', description: `The supervisor's control socket ($${CONTROL_VARIABLE})` },
};
const EXITS =
  'It waits for the result, and exits 0 if it worked, and 1 if it did not or no supervisor answers.';

/** What does the same to a supervisor that has no control socket. */
const BY_SIGNAL: Partial<Record<Request['command'], string>> = {
  reload: 'SIGHUP: kill -HUP <pid>',
  scale: 'SIGTTIN for a worker more, or SIGTTOU for one fewer',
  stop: 'SIGTERM: kill <pid>',
};

export function controlPathOf(invocation: Invocation): string | undefined {
  const path = invocation.value('control');
  if (path === '') throw new UsageError('--control must not be empty');
  return path ?? (process.env[CONTROL_VARIABLE] || undefined);
}

async function send(invocation: Invocation, request: Request, follower?: Follower): Promise<Result> {
  const path = controlPathOf(invocation);
  if (path === undefined) {
    const signal = !currentPlatform()?.lacksSignals && BY_SIGNAL[request.command];
    throw new UsageError(
      `Name the supervisor's socket with --control PATH or ${CONTROL_VARIABLE}${signal ? `, or send it ${signal}` : ''}`,
    );
  }
  const result = await ask(path, request, follower);
  if (result.failure !== undefined) throw new Error(plainText(result.failure));
  return result;
}

async function operate(invocation: Invocation, request: Request): Promise<ExitCode> {
  await send(invocation, request, showProgress());
  return EXIT.fine;
}

function countFrom([text, extra]: readonly string[]): number {
  if (text === undefined) throw new UsageError('Give the number of workers, as in: sockwright scale 4');
  if (extra !== undefined) throw new UsageError(`Unexpected argument ${show(extra)}`);
  const count = parseWholeNumber(text);
  if (count === undefined) throw new UsageError(`N must be a whole number; received ${show(text)}`);
  try {
    return checkWorkerCount(count);
  } catch (error) {
    throw new UsageError(messageOf(error).replace(/^workers/, 'N'));
  }
}

/** A value may be a secret, so no error shows one. */
function reloadRequest(variables: readonly string[]): Request {
  const entries = variables.map((variable): [string, string] => {
    const [name = '', value = process.env[name]] = variable.split(/=(.*)/s);
    if (name === '') throw new UsageError('--env must be NAME=VALUE, or the NAME of a variable to pass on');
    if (typeof value !== 'string')
      throw new UsageError(`--env ${show(name)} has no value, and no such variable is set`);
    return [name, value];
  });
  const request = {
    command: 'reload',
    ...(entries.length > 0 && { env: Object.fromEntries(entries) }),
  } as const;
  if (Buffer.byteLength(encode(request)) > MAX_ENV_REQUEST_BYTES)
    throw new UsageError(
      `The variables of --env must be no larger than ${MAX_ENV_REQUEST_BYTES / 1024} KiB in all`,
    );
  return request;
}

export const status: Command = {
  summary: "Show a running supervisor's workers",
  flags: { ...FLAGS, json: { description: "Print what the supervisor's status() returns" } },
  notes: ['It exits 1 if no supervisor answers, and 3 if no worker serves.'],
  async run(invocation) {
    const { status: answer } = await send(invocation, { command: 'status' });
    if (!answer?.slots) throw new Error('The supervisor is of another version of sockwright; restart it');
    if (invocation.has('json')) printJson(answer);
    else print(statusTable(answer));
    return answer.serving ? EXIT.fine : EXIT.notServing;
  },
};

export const reload: Command = {
  summary: "Replace a running supervisor's workers with those of the current release",
  flags: {
    ...FLAGS,
    env: {
      value: 'NAME[=VALUE]',
      description: "A variable for the new workers and later ones, by default the caller's; repeatable",
    },
  },
  notes: [EXITS],
  run: (invocation) => operate(invocation, reloadRequest(invocation.values('env'))),
};

export const scale: Command = {
  summary: "Set the number of a running supervisor's workers",
  operands: 'N',
  flags: FLAGS,
  notes: [EXITS],
  run: (invocation) => operate(invocation, { command: 'scale', workers: countFrom(invocation.operands) }),
};

export const stop: Command = {
  summary: 'Drain the workers of a running supervisor, and wait until it has exited',
  flags: FLAGS,
  notes: [EXITS],
  run: (invocation) => operate(invocation, { command: 'stop' }),
};
