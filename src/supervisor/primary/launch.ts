/** The command line and the environment of a worker. */
import { dirname, join } from 'node:path';
import type { Launch } from '../../../native/node/cluster/primary.js';
import { invalidValue } from '../../../platforms/base/arguments.js';
import { supports } from '../../capabilities/supports.js';
import type { SocketConfig } from '../../config/resolve.js';
import { pointFlagsAt, pointNodeOptionsAt } from '../../prepare/register-flags.js';
import { PROTOCOL, SETTINGS_VARIABLE, type WorkerSettings } from '../protocol.js';
import { realPathOf } from '../working-folder.js';
import { findPreload, type Release } from './release.js';
import type { SupervisorSettings } from './settings.js';

/** It travels in an environment variable, which Linux limits to 128 KiB. */
const MAX_CONNECT_KIB = 100;

export function launchFor(
  slot: number,
  release: Release,
  settings: SupervisorSettings,
  { connect }: SocketConfig,
): Launch {
  if (Buffer.byteLength(JSON.stringify(connect ?? {})) > MAX_CONNECT_KIB * 1024)
    throw invalidValue(
      `The config's connect section is larger than ${MAX_CONNECT_KIB} KiB, the most that a worker can be given`,
    );
  const env = { ...settings.env, ...release.env };
  const { args, cwd, execArgv, drainTimeoutMs, idleTimeoutMs, killTimeoutMs } = settings;
  const workerSettings: WorkerSettings = {
    protocol: PROTOCOL,
    acceptProxy: settings.acceptProxy,
    readyHeaders: settings.readyHeaders,
    drainTimeoutMs,
    idleTimeoutMs,
    killTimeoutMs,
    hasStopDelay: settings.stopDelayMs > 0,
    isBalanced: (settings.steer ?? 'load') === 'load' && supports('steering'),
    connect,
  };
  const preload = findPreload(release);
  // `sockwright/register` must be the release's too, since the supervisor's may be deleted.
  const register = join(dirname(preload), 'register.cjs');
  const { NODE_OPTIONS } = { ...process.env, ...env };
  return {
    exec: release.script,
    args,
    cwd: release.cwd,
    execArgv: ['--require', preload, ...pointFlagsAt(register, execArgv)],
    env: {
      ...env,
      NODE_OPTIONS: NODE_OPTIONS && pointNodeOptionsAt(register, NODE_OPTIONS),
      // The folder keeps the name that it was given, unless that leads to another release by now.
      PWD: realPathOf(cwd) === release.cwd ? cwd : release.cwd,
      SOCKWRIGHT_SLOT: String(slot),
      [SETTINGS_VARIABLE]: JSON.stringify(workerSettings),
    },
  };
}
