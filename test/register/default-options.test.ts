// `setDefaultOptions`, and where it meets the other sources of options.
import { once } from 'node:events';
import http from 'node:http';
import net from 'node:net';
import tls from 'node:tls';
import {
  getOption,
  prepare,
  prepareConnector,
  setDefaultOptions,
  setOption,
  tcp,
  udp,
  unix,
  withSocketOptions,
} from 'sockwright';
import { describe, expect, onTestFinished, test } from 'vitest';
import { expectPrepared, OPTIONS, REFUSED, resolvingTo } from '../prepare/support.js';
import { emulatorLacks, LACKED_OPTION, needs } from '../support/needs.js';
import { socketPath } from '../support/programs.js';
import {
  boundDgram,
  closing,
  connectedPair,
  connectTo,
  descriptorCount,
  failureOf,
  listening,
  owned,
} from '../support/sockets.js';
import { certificate } from '../support/tls.js';
import { closed, errorOf } from '../support/waiting.js';

const host = '127.0.0.1';
const ttlOf = (socket) => getOption(socket, 'ttl');

function useDefaults(config) {
  const defaults = setDefaultOptions(config);
  onTestFinished(() => defaults[Symbol.dispose]());
  return defaults;
}

const everywhere = (options) => ({ defaults: options, connect: { defaults: options } });

async function connected(socket) {
  await once(closing(socket), 'connect');
  return socket;
}

const quietServer = () => listening(net.createServer((socket) => closing(socket.on('error', () => {}))));

describe('which options a socket gets', () => {
  test("a connection gets those of its destination's port, however connect is called", async () => {
    const [named, other] = [(await quietServer()).address().port, (await quietServer()).address().port];
    const platforms = { [process.platform]: { ttl: 10 } };
    useDefaults({
      ports: { [named]: { ttl: 1 } },
      connect: { defaults: { ttl: 9 }, platforms, ports: { [named]: { ttl: 11 } } },
    });
    const calls = [
      (port) => net.connect(port, host),
      (port) => net.connect({ port: `${port}`, host, localAddress: host }),
      (port) => new net.Socket().connect(`${port}`, host),
      (port) =>
        new net.Socket().connect({
          port,
          host: 'either',
          autoSelectFamily: true,
          lookup: resolvingTo('::1', host),
        }),
    ];
    for (const call of calls)
      expect([ttlOf(await connected(call(named))), ttlOf(await connected(call(other)))]).toEqual([11, 10]);
  });

  test("a listener gets the top-level layers of its own port, and none of connect's", async () => {
    const { client: usual } = await connectedPair();
    const free = await listening();
    const { port } = free.address();
    await once(free.close(), 'close');
    useDefaults({
      defaults: { ttl: 9 },
      ports: { [port]: { ttl: 10 } },
      connect: { ports: { 1: { ttl: 11 } } },
    });
    const named = closing(net.createServer().listen(port, host));
    await once(named, 'listening');
    const [first, second] = [await connectTo(named), await connectedPair()];
    expect([first.server, first.accepted, second.server, second.accepted].map(ttlOf)).toEqual([10, 10, 9, 9]);
    expect([first.client, second.client].map(ttlOf)).toEqual([ttlOf(usual), ttlOf(usual)]);
  });

  test('a socket that connects again gets those of its new destination alone', async () => {
    const [named, other] = [await quietServer(), await quietServer()].map((server) => server.address().port);
    useDefaults({ connect: { ports: { [named]: { ttl: 9 } } } });
    const socket = new net.Socket();
    const ttls = [];
    for (const port of [other, named, other]) {
      ttls.push(ttlOf(await connected(socket.connect(port, host))));
      await closed(socket.destroy());
    }
    expect(ttls).toEqual([ttls[0], 9, ttls[0]]);
    expect(ttls[0]).not.toBe(9);
  });

  test('an OwnedSocket gets them as it listens or connects, below those that it has', async (t) => {
    needs(t, 'posix');
    useDefaults({ defaults: { ttl: 8, noDelay: true }, connect: { defaults: { ttl: 9, noDelay: true } } });
    const listener = owned().bind(`${host}:0`).listen();
    const [plain, own] = [owned(), closing(await tcp().ttl(10).create())];
    for (const socket of [plain, own]) await socket.connect(listener.localAddress());
    const server = closing(await owned().bind(`${host}:0`).toServer(net.createServer()));
    const group = closing(await tcp().bind(`${host}:0`).group(1));
    const sockets = [
      listener,
      closing(await listener.accept()),
      plain,
      own,
      server,
      closing(group.duplicate(0)),
    ];
    expect(sockets.map(ttlOf)).toEqual([8, 8, 9, 10, 8, 8]);
    expect(sockets.filter((socket) => !getOption(socket, 'noDelay'))).toEqual([]);
  });

  test("a default tos does not overwrite an OwnedSocket's own priority", async (t) => {
    needs(t, 'linuxHost', 'priority', 'tos');
    useDefaults({ connect: { defaults: { tos: 0x10 } } });
    const socket = closing(await tcp().priority(3).create());
    await socket.connect((await quietServer()).address());
    expect([getOption(socket, 'tos'), getOption(socket, 'priority')]).toEqual([0x10, 3]);
  });

  test('Unix and UDP sockets are untouched', async (t) => {
    needs(t, 'unixSockets');
    async function sizes() {
      const server = closing(net.createServer().listen(socketPath()));
      const { client, accepted } = await connectTo(server);
      const [datagrams, ownedDatagrams] = [await boundDgram(), owned('ipv4', 'datagram')];
      await ownedDatagrams.connect(datagrams.address());
      const built = [await unix().connect(server.address()), await udp().connect(datagrams.address())].map(
        closing,
      );
      const ownedListener = owned('unix').bind(socketPath()).listen();
      return [server, client, accepted, datagrams, ownedDatagrams, ownedListener, ...built].map((socket) =>
        getOption(socket, 'receiveBufferSize'),
      );
    }
    const before = await sizes();
    useDefaults(everywhere({ noDelay: true, receiveBufferSize: 5000 }));
    expect(await sizes()).toEqual(before);
  });
});

describe('which setting wins', () => {
  test("they come before the handshake, and outlast Node's setters, under TLS too", async (t) => {
    emulatorLacks(t, 'qemu', 'TCP_INFO');
    const pair = await certificate();
    const { port } = (await listening(tls.createServer(pair).on('connection', closing))).address();
    useDefaults({ connect: { defaults: OPTIONS } });
    const sockets = await Promise.all(
      [net.connect({ port, host, keepAlive: true }), tls.connect({ port, host, ca: pair.cert })].map(
        connected,
      ),
    );
    for (const socket of sockets)
      socket
        .on('error', () => {})
        .setKeepAlive(true, 5000)
        .setKeepAlive(false);
    expectPrepared(sockets);
  });

  test("they outlast Node's setters on an accepted connection, but not setOption", async (t) => {
    needs(t, 'posix');
    useDefaults({ defaults: { keepAlive: true } });
    const listener = closing(await tcp().bind(`${host}:0`).listenOwned());
    await connected(net.connect(listener.localAddress().port, host));
    for (const socket of [(await connectedPair()).accepted, closing((await listener.accept()).toStream())]) {
      socket.setKeepAlive(true).setKeepAlive(false).setNoDelay(true);
      expect([getOption(socket, 'keepAlive'), getOption(socket, 'noDelay')]).toEqual([true, true]);
      setOption(socket, 'keepAlive', false);
      socket.setKeepAlive(true);
      expect(getOption(socket, 'keepAlive')).toBe(false);
    }
  });

  test.for(['before', 'after'])(
    'set %s them, they yield to scopes, Agents, prepare and builders',
    async (order) => {
      const server = await listening(http.createServer((_, response) => response.write('hello')));
      const { port } = server.address();
      const own = { ttl: 10 };
      const set = () => useDefaults(everywhere({ ttl: 9, keepAlive: true }));
      if (order === 'before') set();
      const [socket, prepared, agent] = [new net.Socket(), net.createServer(), new http.Agent()].map((each) =>
        closing(prepare(each, own)),
      );
      const sockets = await withSocketOptions({ connect: own, listen: own }, async () => {
        if (order === 'after') set();
        return [await connected(net.connect(port, host)), await listening()];
      });
      sockets.push(
        await connected(socket.connect(port, host)),
        await listening(prepared),
        (await once(http.get({ host, port, agent }), 'response'))[0].on('error', () => {}),
        await connected(prepareConnector(net.connect, own)({ port, host })),
        closing(await tcp().options(own).connect(server.address())),
        closing(await tcp().options(own).bind(`${host}:0`).listen()),
      );
      expect(sockets.map((each) => [ttlOf(each), getOption(each, 'keepAlive')])).toEqual(
        sockets.map(() => [10, true]),
      );
      // The scope's end has not taken the hooks away.
      const { client, accepted } = await connectedPair();
      expect([client, accepted].map(ttlOf)).toEqual([9, 9]);
    },
  );

  test('they go on holding on an open socket that a connector delivers', async () => {
    useDefaults({ connect: { defaults: { keepAlive: true } } });
    const { client } = await connectedPair();
    prepareConnector(() => client, { noDelay: true })()
      .setKeepAlive(true)
      .setKeepAlive(false);
    expect([getOption(client, 'keepAlive'), getOption(client, 'noDelay')]).toEqual([true, true]);
  });

  test('a later call wins option by option, and each is disposed of by itself', async () => {
    const next = async () => {
      const { client } = await connectedPair();
      return [ttlOf(client), getOption(client, 'keepAlive')];
    };
    const usual = await next();
    const config = everywhere({ ttl: 9, keepAlive: true });
    const [first, second] = [useDefaults(config), useDefaults(everywhere({ ttl: 10 }))];
    config.connect.defaults.keepAlive = false;
    expect(await next()).toEqual([10, true]);
    for (let count = 0; count < 2; count++) first[Symbol.dispose]();
    expect(await next()).toEqual([10, false]);
    second[Symbol.dispose]();
    expect(await next()).toEqual(usual);
  });
});

const hooks = () => [
  net.Socket.prototype.connect,
  net.Server.prototype.listen,
  Object.getOwnPropertySymbols(globalThis),
];

test('disposing leaves no hook, and open sockets keep their options', async () => {
  const before = hooks();
  const defaults = useDefaults(everywhere({ ttl: 9 }));
  expect(hooks()).not.toEqual(before);
  const { client, server } = await connectedPair();
  defaults[Symbol.dispose]();
  expect(hooks()).toEqual(before);
  expect([client, (await connectTo(server)).accepted].map(ttlOf)).toEqual([9, 9]);
});

describe('errors', () => {
  test.for([
    [[undefined], /must be an object/],
    [[{ keepAlive: true }], /options go under defaults/],
    [[{ connect: { ports: { 5432: { ttl: 0 } } } }], /^config\.connect\.ports\.5432\.ttl: /],
    [[{ connect: { defaults: { [LACKED_OPTION]: true } } }], /does not have this option/],
  ])('%j is refused at once, and leaves no hook', ([args, message]) => {
    const before = hooks();
    expect(() => setDefaultOptions(...args)).toThrow(message);
    expect(hooks()).toEqual(before);
  });

  test("an option that does not fit is that socket's error", async () => {
    const address = (await quietServer()).address();
    useDefaults(everywhere({ ipv6Only: true }));
    expect(await errorOf(net.connect(address.port, host))).toMatchObject(REFUSED);
    expect(await errorOf(net.createServer().listen(0, host))).toMatchObject(REFUSED);
    expect(await failureOf(tcp().connect(address))).toMatchObject(REFUSED);
    expect(await failureOf(owned().connect(address))).toMatchObject(REFUSED);
    expect(await failureOf(() => owned().bind(`${host}:0`).listen())).toMatchObject(REFUSED);
  });

  test("the kernel's refusal is that socket's error, and leaves no descriptor", async (t) => {
    needs(t, 'linuxHost', 'congestion');
    emulatorLacks(t, 'qemu', 'TCP_CONGESTION');
    const { port } = (await quietServer()).address();
    useDefaults({ connect: { ports: { [port]: { congestion: 'nonesuch' } } } });
    const before = descriptorCount({ kind: 'socket' });
    expect(await errorOf(net.connect(port, host))).toMatchObject({ code: 'ENOENT', option: 'congestion' });
    expect(descriptorCount({ kind: 'socket' })).toBe(before);
  });
});
