// Real PostgreSQL and Redis servers, each on a free port of loopback and with a folder of its own.
import { execFile, spawn } from 'node:child_process';
import { once } from 'node:events';
import { chownSync, existsSync, mkdtempSync, readdirSync, rmSync } from 'node:fs';
import net from 'node:net';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { promisify } from 'node:util';
import { findTool, isRoot } from './needs.js';

const DEBIAN_POSTGRES = '/usr/lib/postgresql';
const NOBODY = 65_534;
const PORT_ATTEMPTS = 3;

/** The folder of PostgreSQL's server programs, which Debian keeps off the PATH. */
export function findPostgres() {
  const versions = existsSync(DEBIAN_POSTGRES) ? readdirSync(DEBIAN_POSTGRES) : [];
  const candidates = [
    ...versions.map((version) => join(DEBIAN_POSTGRES, version, 'bin', 'initdb')),
    findTool('initdb'),
  ];
  const initdb = candidates.find((path) => path && existsSync(path));
  return initdb && dirname(initdb);
}

/** Neither server takes port 0. */
async function freePort() {
  const server = net.createServer().listen(0, '127.0.0.1');
  await once(server, 'listening');
  const { port } = server.address();
  await once(server.close(), 'close');
  return port;
}

/** Resolves to `{ port, stop }` once the server has logged that it is ready. */
async function serve(command, argumentsFor, options, attempt = 1) {
  const port = await freePort();
  const child = spawn(command, argumentsFor(`${port}`), { ...options, stdio: ['ignore', 'pipe', 'pipe'] });
  const exited = once(child, 'exit');
  let log = '';
  const ready = new Promise((resolve) => {
    for (const stream of [child.stdout, child.stderr])
      stream.on('data', (text) => /ready to accept connections/i.test((log += text)) && resolve(true));
  });
  if (await Promise.race([ready, exited.then(() => false)])) {
    async function stop() {
      child.kill('SIGINT');
      await exited;
      rmSync(options.cwd, { recursive: true, force: true });
    }
    return { port, stop };
  }
  // Something else may have taken the port in between.
  if (attempt < PORT_ATTEMPTS) return serve(command, argumentsFor, options, attempt + 1);
  throw new Error(`${command} did not start:\n${log}`);
}

/** Its user is `postgres`, with no password. */
export async function startPostgres() {
  const cwd = mkdtempSync(join(tmpdir(), 'sw-pg-'));
  // PostgreSQL refuses to run as root.
  if (isRoot) chownSync(cwd, NOBODY, NOBODY);
  const options = { cwd, env: { ...process.env, LC_ALL: 'C' }, ...(isRoot && { uid: NOBODY, gid: NOBODY }) };
  const programs = findPostgres();
  await promisify(execFile)(
    join(programs, 'initdb'),
    ['-D', 'data', '-U', 'postgres', '-A', 'trust', '-N'],
    options,
  );
  const argumentsFor = (port) => ['-D', 'data', '-h', '127.0.0.1', '-p', port, '-k', '', '-F'];
  return serve(join(programs, 'postgres'), argumentsFor, options);
}

export function startRedis() {
  const argumentsFor = (port) => ['--bind', '127.0.0.1', '--port', port, '--save', ''];
  return serve(findTool('redis-server'), argumentsFor, { cwd: mkdtempSync(join(tmpdir(), 'sw-redis-')) });
}
