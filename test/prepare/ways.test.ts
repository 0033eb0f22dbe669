// Every way of making a socket, in every place where a program runs, is held to the same checks.
import { once } from 'node:events';
import net from 'node:net';
import { fileURLToPath } from 'node:url';
import { test } from 'vitest';
import { command, freePort, HOST, site } from '../supervisor/harness.js';
import { needs } from '../support/needs.js';
import { CLI } from '../support/programs.js';

const PROGRAM = fileURLToPath(new URL('ways-program.mjs', import.meta.url));
const OPTIONS = { ttl: 33, noDelay: true, keepAlive: true, keepAliveIdleMs: 7000, maxSegmentSize: 1000 };
const VALUES = [33, true, 7000];
const SCOPE_TTL = 5;

const OWNED_WAYS = ['create', 'duplicate', 'adopt'];
const LISTENER_WAYS = [
  'group',
  ...OWNED_WAYS,
  'setOption',
  'builder',
  'prepare',
  'scope',
  'config',
  'setDefaultOptions',
  'register',
];
/** For each way of making a client, whether its options outlast Node's own setters. */
const CLIENT_WAYS = {
  setOption: false,
  builder: false,
  prepare: true,
  Agent: true,
  connector: true,
  scope: true,
  setDefaultOptions: true,
  register: true,
  create: true,
  duplicate: true,
  adopt: true,
};
const YIELD_TO_SCOPES = ['setDefaultOptions', 'register'];

async function takenPort(t) {
  const holder = net.createServer().listen(0, HOST);
  t.onTestFinished(() => void holder.close());
  await once(holder, 'listening');
  return holder.address().port;
}

const optionsOn = (...ports) => ({ ports: Object.fromEntries(ports.map((port) => [port, OPTIONS])) });

async function findingsIn(t, place, isRegistered) {
  const ports = {};
  for (const way of ['plain', ...LISTENER_WAYS]) ports[way] = await freePort(t);
  const usualPorts = { taken: await takenPort(t), refusing: await freePort(t), destination: 0 };
  const { write } = await site(t);
  const configFile = write('config.json', JSON.stringify(optionsOn(ports.config)));
  const given = { options: OPTIONS, ports, usualPorts, configFile };
  const env = { PLACE: place };
  let flags = [];
  if (isRegistered) {
    const [taken, refusing, destination] = [await takenPort(t), await freePort(t), await freePort(t)];
    given.registeredPorts = { taken, refusing, destination };
    const config = { ...optionsOn(ports.register, taken), connect: optionsOn(destination, refusing) };
    env.SOCKWRIGHT_CONFIG = write('registered.json', JSON.stringify(config));
    flags = ['--import', 'sockwright/register'];
  }
  // The supervisor's workers get its flags for Node, as threads and the workers of `node:cluster` do.
  const supervisor =
    place === 'a supervised worker' ? [CLI, 'run', '--workers', '1', '--config', configFile] : [];
  const running = command(t, [process.execPath, ...flags, ...supervisor, PROGRAM], {
    env: { ...env, SITE: JSON.stringify(given) },
  });
  await running.logs(' in all');
  return JSON.parse(/found (.*) in all/.exec(running.output)[1]);
}

test.concurrent.for(['a process of its own', 'a cluster worker', 'a supervised worker', 'a worker thread'])(
  'in %s, each way sets options in time, passes them on, keeps their precedence, and acts as Node does',
  async (place, t) => {
    needs(t, 'linux');
    const [bare, registered] = await Promise.all([findingsIn(t, place, false), findingsIn(t, place, true)]);
    // Every other way, and a socket without options, must act the same once `sockwright/register` is loaded.
    const { listeners, clients } = registered;
    t.expect.soft({ ...listeners, register: undefined }).toEqual(bare.listeners);
    t.expect.soft({ ...clients, register: undefined }).toEqual(bare.clients);

    // Without any option the values are others, so the checks below can fail.
    t.expect(listeners.plain).toMatchObject({ inherited: [64, false, 90_000], isInTime: false });
    t.expect(listeners.plain.error).toMatchObject({ code: 'EADDRINUSE', namesPort: true });
    t.expect(clients.plain).toMatchObject({ isInTime: false, error: { code: 'ECONNREFUSED' } });

    for (const way of LISTENER_WAYS) {
      // Without a supervisor, the config's options are given to a builder. A builder's promise names the call that failed.
      const isSupervisors = way === 'config' && place === 'a supervised worker';
      const isBuilder =
        ['builder', 'group', ...OWNED_WAYS].includes(way) || (way === 'config' && !isSupervisors);
      // Node names `bind` if a cluster's primary was asked, and the way of `setOption` does not ask it.
      const syscall = way === 'setOption' ? 'listen' : listeners.plain.error.syscall;
      t.expect.soft(listeners[way], `a listener by ${way}`).toEqual({
        inherited: VALUES,
        isInTime: true,
        afterSetOption: way === 'register' && place === 'a cluster worker' ? OPTIONS.ttl : 9,
        insideScope: isSupervisors || YIELD_TO_SCOPES.includes(way) ? SCOPE_TTL : OPTIONS.ttl,
        events: listeners.plain.events,
        error: { ...listeners.plain.error, syscall: isBuilder ? 'bind' : syscall },
      });
    }
    for (const [way, holds] of Object.entries(CLIENT_WAYS)) {
      t.expect.soft(clients[way], `a client by ${way}`).toEqual({
        values: VALUES,
        // `setOption` needs a descriptor, which a client has only once it connects.
        isInTime: way !== 'setOption',
        afterNodesSetter: holds,
        afterSetOption: 9,
        insideScope: YIELD_TO_SCOPES.includes(way) ? SCOPE_TTL : OPTIONS.ttl,
        events: clients.plain.events,
        error: clients.plain.error,
      });
    }
  },
);
