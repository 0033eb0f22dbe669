// Runs `sockwright inspect`, and starts processes for it to look at.
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect } from 'vitest';
import { command, freePort } from '../supervisor/harness.js';
import { emulatorLacks, findTool, needs } from '../support/needs.js';
import { CLI, start, temporaryFolder } from '../support/programs.js';
import { until } from '../support/waiting.js';

export function needsInspect(t) {
  // Where Yama is on, only root may trace a process that is not its own child.
  needs(t, 'inspect', 'root', 'python3');
  emulatorLacks(t, 'qemu', 'many options');
}

export const inspect = (args, prefix = []) =>
  start([...prefix, process.execPath, CLI, 'inspect', ...args.map(String)]).ended;

export async function output(args, prefix) {
  const { code, stdout, stderr } = await inspect(args, prefix);
  expect({ code, stderr }).toEqual({ code: 0, stderr: '' });
  return stdout;
}

export const socketsOf = async (pid, ...flags) => JSON.parse(await output([pid, '--json', ...flags])).sockets;

/** Runs `setUp`, reports `ready`, and runs `afterwards` when it is told to. */
export async function python(setUp, { afterwards = '', prefix = [] } = {}) {
  const source = `
import fcntl, json, os, select, socket, struct, sys, threading
from socket import *
report = lambda value: print(json.dumps(value), flush=True)
ready = None
${setUp}
report(ready)
sys.stdin.readline()
${afterwards}`;
  const { child, nextLine } = start([...prefix, 'python3', '-S', '-c', source]);
  const finish = async () => (child.stdin.write('\n'), JSON.parse(await nextLine()));
  return { pid: child.pid, ready: JSON.parse(await nextLine()), finish };
}

export async function nginx(t, settings, listenFlags, body = 'ok') {
  // nginx takes no port 0.
  const [port, folder] = [await freePort(t), temporaryFolder()];
  const temporary = ['client_body', 'proxy', 'fastcgi', 'uwsgi', 'scgi'].map(
    (name) => `${name}_temp_path ${folder};`,
  );
  writeFileSync(
    join(folder, 'nginx.conf'),
    `daemon off; ${settings} pid ${folder}/pid; events {}
    http { access_log off; ${temporary.join(' ')}
      server { listen 127.0.0.1:${port} ${listenFlags}; return 200 '${body}'; } }`,
  );
  const { child } = command(t, [
    findTool('nginx'),
    '-e',
    join(folder, 'errors'),
    '-c',
    join(folder, 'nginx.conf'),
  ]);
  const get = () => fetch(`http://127.0.0.1:${port}`).then((response) => response.text());
  await until(() => get().catch(() => false));
  return { pid: child.pid, port, folder, get };
}
