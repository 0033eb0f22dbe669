// Makes a listener and a client in each way, in the place that PLACE names, and prints what it finds of them.
import cluster from 'node:cluster';
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import http from 'node:http';
import net from 'node:net';
import { isMainThread, Worker } from 'node:worker_threads';
import * as sw from 'sockwright';

const host = '127.0.0.1';
const { PLACE, SITE } = process.env;
const { options, ports, usualPorts, registeredPorts, configFile } = JSON.parse(SITE);
/** Node's own settings, which it applies to each connection. */
const NODES = { noDelay: false, keepAlive: true, keepAliveInitialDelay: 90_000 };
const SCOPE_TTL = 5;

/** Default options that are in force while `work` runs, so that they reach no other way's sockets. */
function withDefaults(config, work) {
  const defaults = sw.setDefaultOptions(config);
  try {
    return work();
  } finally {
    defaults[Symbol.dispose]();
  }
}

/** The config of `sockwright/register` holds for the whole run, so it names ports that no other way uses. */
const portsFor = (way) => (way === 'register' ? registeredPorts : usualPorts);
const waysOf = (table) => Object.keys(table).filter((way) => way !== 'register' || registeredPorts);

const bound = (port) => sw.tcp().reuseAddress().bind({ host, port });
const readopted = (socket) => sw.OwnedSocket.adopt(socket.release());
function duplicated(socket) {
  const duplicate = socket.duplicate();
  socket.close();
  return duplicate;
}

/** Each makes an `OwnedSocket` from a builder, which has not listened or connected yet. */
const OWNED = {
  create: (builder) => builder.create(),
  duplicate: async (builder) => duplicated(await builder.create()),
  adopt: async (builder) => readopted(await builder.create()),
};
const forEachOwned = (wayFor) =>
  Object.fromEntries(Object.entries(OWNED).map(([way, make]) => [way, wayFor(make)]));

/** These get their options from a scope, since what is tried is whether that reaches them. */
const inScope = (use, work) => sw.withSocketOptions({ [use]: options }, work);

/** Each starts to listen. Its failure is the server's `'error'`, or a rejection. */
const LISTENERS = {
  plain: (server, port) => void server.listen(port, host),
  setOption(server, port) {
    // A server that `node:cluster` feeds has no descriptor to set an option on.
    server.listen({ port, host, exclusive: PLACE === 'a cluster worker' });
    server.prependOnceListener('listening', () => sw.setOptions(server, options));
  },
  builder: (server, port) => sw.tcp().options(options).bind({ host, port }).listen(server),
  prepare: (server, port) => void sw.prepare(server, options).listen(port, host),
  scope: (server, port) => sw.withSocketOptions({ listen: options }, () => void server.listen(port, host)),
  config(server, port) {
    if (PLACE === 'a supervised worker') return void server.listen(port, host);
    const resolved = sw.resolveOptions(JSON.parse(readFileSync(configFile, 'utf8')), { port });
    return sw.tcp().options(resolved).bind({ host, port }).listen(server);
  },
  setDefaultOptions: (server, port) =>
    withDefaults({ defaults: options }, () => void server.listen(port, host)),
  register: (server, port) => void server.listen(port, host),
  group: (server, port) =>
    inScope('listen', async () => {
      const group = await bound(port).group(1);
      await group.duplicate(0).toServer(server);
      group.close();
    }),
  ...forEachOwned(
    (make) => (server, port) => inScope('listen', async () => (await make(bound(port))).toServer(server)),
  ),
};

/** Each gives a socket that is connecting, or a promise of one that has connected. */
const CLIENTS = {
  plain: (port) => net.connect(port, host),
  setOption(port) {
    const socket = net.connect(port, host);
    return socket.once('connect', () => sw.setOptions(socket, options));
  },
  builder: (port) => sw.tcp().options(options).connect({ host, port }),
  prepare: (port) => sw.prepare(new net.Socket(), options).connect(port, host),
  Agent: (port) => sw.prepare(new http.Agent(), options).createConnection({ port, host }),
  connector: (port) => sw.prepareConnector(net.connect, options)(port, host),
  scope(port) {
    let socket;
    void sw.withSocketOptions({ connect: options }, () => (socket = net.connect(port, host)));
    return socket;
  },
  setDefaultOptions: (port) =>
    withDefaults({ connect: { defaults: options } }, () => net.connect(port, host)),
  register: (port) => net.connect(port, host),
  ...forEachOwned(
    (make) => (port) =>
      inScope('connect', async () => {
        const socket = await make(sw.tcp());
        await socket.connect({ host, port });
        return socket.toStream();
      }),
  ),
};

function recordEvents(emitter, names) {
  const events = [];
  for (const name of names) emitter.on(name, () => events.push(name));
  return events;
}

const valuesOf = (socket) => ['ttl', 'noDelay', 'keepAliveIdleMs'].map((name) => sw.getOption(socket, name));
/** The peer learns the segment size in the handshake, so it is small only if the option came before that. */
const heardOfSegmentSize = (peer) => sw.getOption(peer, 'maxSegmentSize') <= options.maxSegmentSize;
const summaryOf = ({ code, syscall, address, port, errno }, asked) => ({
  code,
  syscall,
  address,
  errno,
  namesPort: port === asked,
});

async function listen(way, server, port) {
  await Promise.all([once(server, 'listening'), LISTENERS[way](server, port)]);
  return server;
}

async function withConnection(server, look) {
  const client = net.connect(server.address().port, host);
  const [[accepted]] = await Promise.all([once(server, 'connection'), once(client, 'connect')]);
  const found = look(accepted, client);
  client.destroy();
  accepted.destroy();
  return found;
}

async function tryListener(way) {
  const server = net.createServer(NODES);
  const events = recordEvents(server, ['listening', 'connection', 'close']);
  await listen(way, server, ports[way]);
  const found = await withConnection(server, (accepted, client) => ({
    inherited: valuesOf(accepted),
    isInTime: heardOfSegmentSize(client),
  }));
  // `register` leaves a cluster worker's server as it is, without a descriptor.
  if (way !== 'plain' && !(way === 'register' && PLACE === 'a cluster worker'))
    sw.setOption(server, 'ttl', 9);
  const afterSetOption = await withConnection(server, (accepted) => sw.getOption(accepted, 'ttl'));
  await once(server.close(), 'close');

  const scoped = await sw.withSocketOptions({ listen: { ttl: SCOPE_TTL } }, () =>
    listen(way, net.createServer(), ports[way]),
  );
  const insideScope = await withConnection(scoped, (accepted) => sw.getOption(accepted, 'ttl'));
  await once(scoped.close(), 'close');

  const { taken } = portsFor(way);
  const error = await listen(way, net.createServer(), taken).catch((failure) => failure);
  return { ...found, afterSetOption, insideScope, events, error: summaryOf(error, taken) };
}

async function connect(way, port) {
  const made = CLIENTS[way](port);
  return made instanceof net.Socket ? once(made, 'connect').then(() => made) : made;
}

async function tryClient(way) {
  const { destination, refusing } = portsFor(way);
  const server = await listen('plain', net.createServer(), destination);
  const { port } = server.address();
  const [client, [accepted]] = await Promise.all([connect(way, port), once(server, 'connection')]);
  const events = recordEvents(client, ['data', 'end', 'error', 'close']);
  const found = { values: valuesOf(client), isInTime: heardOfSegmentSize(accepted) };
  const afterNodesSetter = sw.getOption(client.setNoDelay(false), 'noDelay');
  sw.setOption(client, 'ttl', 9);
  const afterSetOption = sw.getOption(client, 'ttl');
  accepted.end('bye');
  await once(client, 'close');

  const [scoped, [second]] = await Promise.all([
    sw.withSocketOptions({ connect: { ttl: SCOPE_TTL } }, () => connect(way, port)),
    once(server, 'connection'),
  ]);
  const insideScope = sw.getOption(scoped, 'ttl');
  scoped.destroy();
  second.destroy();
  server.close();

  const error = await connect(way, refusing).catch((failure) => failure);
  return {
    ...found,
    afterNodesSetter,
    afterSetOption,
    insideScope,
    events,
    error: summaryOf(error, refusing),
  };
}

if (PLACE === 'a cluster worker' && cluster.isPrimary) {
  cluster.fork();
} else if (PLACE === 'a worker thread' && isMainThread) {
  new Worker(new URL(import.meta.url));
} else {
  const findings = { listeners: {}, clients: {} };
  for (const way of waysOf(LISTENERS)) findings.listeners[way] = await tryListener(way);
  for (const way of waysOf(CLIENTS)) findings.clients[way] = await tryClient(way);
  console.log(`found ${JSON.stringify(findings)} in all`);
}
