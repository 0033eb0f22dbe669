// The recipes of docs/options/recipes.md against the real libraries. Each client is checked again after it has reconnected.
import { AsyncLocalStorage } from 'node:async_hooks';
import { once } from 'node:events';
import http from 'node:http';
import http2 from 'node:http2';
import https from 'node:https';
import net from 'node:net';
import { setImmediate as nextTurn } from 'node:timers/promises';
import tls from 'node:tls';
import { promisify } from 'node:util';
import { getOption, prepare, prepareConnector, withSocketOptions } from 'sockwright';
import { describe, expect, onTestFinished, test } from 'vitest';
import { needs } from '../support/needs.js';
import { traceProgram } from '../support/programs.js';
import { closing, connectTo, listening } from '../support/sockets.js';
import { certificate } from '../support/tls.js';
import { closed, until } from '../support/waiting.js';
import { expectPrepared, OPTIONS, REFUSED, watchConnections } from './support.js';

const host = '127.0.0.1';
const reply = (_, response) => response.end('hello');

/** Runs `use` twice, and between the two has the server drop the connection. */
async function expectAcrossReconnect(server, use) {
  const socketsTo = watchConnections();
  const accepted = [];
  server.on('connection', (socket) => accepted.push(closing(socket)));
  const { port } = (await listening(server)).address();
  for (const round of [1, 2]) {
    await use(port);
    // An Agent sets its keep-alive once more when it takes the socket back.
    await nextTurn();
    const sockets = socketsTo(port);
    expectPrepared(sockets);
    expect(accepted).toHaveLength(round);
    accepted.at(-1).destroy();
    await Promise.all(sockets.map(closed));
  }
}

async function get(module, options) {
  const [response] = await once(module.get({ host, ...options }), 'response');
  expect((await response.toArray()).join('')).toBe('hello');
}

describe("Node's own clients", () => {
  test('http.Agent', async () => {
    const agent = closing(prepare(new http.Agent({ keepAlive: true }), OPTIONS));
    await expectAcrossReconnect(http.createServer(reply), (port) => get(http, { port, agent }));
  });

  test('https.Agent', async () => {
    const { key, cert } = await certificate();
    const agent = closing(prepare(new https.Agent({ keepAlive: true, ca: cert }), OPTIONS));
    await expectAcrossReconnect(https.createServer({ key, cert }, reply), (port) =>
      get(https, { port, agent }),
    );
  });

  test.for([
    ['prepareConnector', (options) => prepareConnector(tls.connect, OPTIONS)(options)],
    ['a scope', (options) => withSocketOptions({ connect: OPTIONS }, () => tls.connect(options))],
  ])('tls.connect, by %s', async ([, connect]) => {
    const { key, cert } = await certificate();
    await expectAcrossReconnect(
      tls.createServer({ key, cert }, (peer) => peer.write('hello')),
      async (port) => {
        const socket = closing(await connect({ host, port, ca: cert }));
        expect(String(await once(socket.setKeepAlive(true, 60_000), 'data'))).toBe('hello');
      },
    );
  });

  test('http2', async () => {
    const { key, cert } = await certificate();
    const connect = (url) => withSocketOptions({ connect: OPTIONS }, () => http2.connect(url, { ca: cert }));
    await expectAcrossReconnect(http2.createSecureServer({ key, cert }, reply), async (port) => {
      const session = closing(await connect(`https://${host}:${port}`)).on('error', () => {});
      expect((await session.request().toArray()).join('')).toBe('hello');
    });
  });

  test('fetch, in a scope', async () => {
    await expectAcrossReconnect(http.createServer(reply), async (port) => {
      const response = await withSocketOptions({ connect: OPTIONS }, () => fetch(`http://${host}:${port}`));
      expect(await response.text()).toBe('hello');
    });
  });
});

describe('undici', () => {
  async function dispatcherWith(options, connectorOptions = {}) {
    const undici = await import('undici');
    const connect = prepareConnector(undici.buildConnector(connectorOptions), options);
    return closing(new undici.Agent({ connect }));
  }

  test('over TLS', async () => {
    const { key, cert } = await certificate();
    const dispatcher = await dispatcherWith(OPTIONS, { ca: cert });
    await expectAcrossReconnect(https.createServer({ key, cert }, reply), async (port) => {
      const { body } = await dispatcher.request({
        origin: `https://${host}:${port}`,
        path: '/',
        method: 'GET',
      });
      expect(await body.text()).toBe('hello');
    });
  });

  test('as the dispatcher of fetch', async () => {
    // The global fetch of Node 26 refuses a dispatcher of undici 6, which is the last that runs on every Node 20.
    const { fetch } = parseInt(process.versions.undici) < 8 ? globalThis : await import('undici');
    const dispatcher = await dispatcherWith(OPTIONS);
    await expectAcrossReconnect(http.createServer(reply), async (port) => {
      expect(await (await fetch(`http://${host}:${port}`, { dispatcher })).text()).toBe('hello');
    });
  });

  test('passes a refusal on', async () => {
    const origin = `http://${host}:${(await listening()).address().port}`;
    const dispatcher = await dispatcherWith({ ipv6Only: true });
    await expect(dispatcher.request({ origin, path: '/', method: 'GET' })).rejects.toMatchObject(REFUSED);
  });
});

test('ws', async () => {
  const { WebSocket, WebSocketServer } = await import('ws');
  const server = http.createServer();
  new WebSocketServer({ server }).on('connection', (peer) => peer.send('hello'));
  const agent = prepare(new http.Agent(), { ...OPTIONS, noDelay: false });
  await expectAcrossReconnect(server, async (port) => {
    const socket = new WebSocket(`ws://${host}:${port}`, { agent });
    const [[response], [message]] = await Promise.all([once(socket, 'upgrade'), once(socket, 'message')]);
    expect([String(message), getOption(response, 'noDelay')]).toEqual(['hello', false]);
  });
});

test('grpc-js, in a scope that is held open', async () => {
  const grpc = await import('@grpc/grpc-js');
  const same = (bytes) => bytes;
  const service = new grpc.Server();
  service.register('/test/echo', (call, done) => done(null, call.request), same, same, 'unary');
  const injector = service.createConnectionInjector(grpc.ServerCredentials.createInsecure());

  let client, inScope, release;
  const scope = withSocketOptions({ connect: OPTIONS }, () => {
    inScope = AsyncLocalStorage.snapshot();
    return new Promise((resolve) => (release = resolve));
  });
  onTestFinished(() => (client?.close(), service.forceShutdown(), release(), scope));

  await expectAcrossReconnect(
    net.createServer((socket) => injector.injectConnection(socket)),
    async (port) => {
      const options = { 'grpc.enable_http_proxy': 0 };
      client ??= new grpc.Client(`${host}:${port}`, grpc.credentials.createInsecure(), options);
      const echo = promisify((done) =>
        client.makeUnaryRequest('/test/echo', same, same, Buffer.from('hello'), done),
      );
      await until(() => client.getChannel().getConnectivityState(false) !== grpc.connectivityState.READY);
      expect(String(await inScope(echo))).toBe('hello');
    },
  );
});

describe('servers', () => {
  const START = {
    Express: async (options) => {
      const app = (await import('express')).default().get('/', reply);
      return listening(
        prepare(http.createServer({ keepAlive: true, keepAliveInitialDelay: 60_000 }, app), options),
      );
    },
    Fastify: async (options) => {
      const { fastify } = await import('fastify');
      const app = fastify({ http: { keepAlive: true, keepAliveInitialDelay: 60_000 } }).get(
        '/',
        async () => 'hello',
      );
      await withSocketOptions({ listen: options }, () => app.listen({ port: 0, host }));
      return closing(app.server);
    },
  };

  test.for(Object.keys(START))("%s serves, and its connections keep the listener's options", async (name) => {
    const server = await START[name]({ ...OPTIONS, noDelay: false });
    await get(http, { port: server.address().port, agent: false });
    const { accepted } = await connectTo(server);
    // Other systems need not pass ttl on.
    if (process.platform === 'linux') expectPrepared([accepted]);
    expect(getOption(accepted, 'keepAlive')).toBe(true);
    expect([getOption(server, 'ttl'), getOption(accepted, 'noDelay')]).toEqual([9, false]);
  });

  test('Express and Fastify set reusePort before each bind', async (t) => {
    needs(t, 'strace', 'ipv6', 'reusePort');
    const { result, calls } = await traceProgram(
      `import dns from 'node:dns';
       import express from 'express';
       import { fastify } from 'fastify';
       // Fastify binds each address of localhost, whatever this machine's hosts file says.
       const { lookup } = dns;
       const both = [{ address: '127.0.0.1', family: 4 }, { address: '::1', family: 6 }];
       dns.lookup = (name, options, done = options) => name !== 'localhost' ? lookup(name, options, done)
         : setImmediate(() => options.all ? done(null, both) : done(null, '127.0.0.1', 4));
       const app = fastify();
       await sw.withSocketOptions({ listen: { reusePort: true } }, async () => {
         await once(express().listen(0, '127.0.0.1').unref(), 'listening');
         await app.listen({ port: 0 });
       });
       report(app.addresses().length);
       await app.close();`,
      ['setsockopt', 'bind'],
      { tried: ['reusePort', 'balancing'] },
    );
    expect(result).toBe(2);
    const steps = calls
      .filter((call) => /SO_REUSEPORT|^bind.*AF_INET/.test(call))
      .map((call) => /^\w+\(\d+/.exec(call)[0]);
    const fds = steps.filter((step) => step.startsWith('bind')).map((step) => step.slice('bind('.length));
    expect(fds).toHaveLength(3);
    expect(steps).toEqual(fds.flatMap((fd) => [`setsockopt(${fd}`, `bind(${fd}`]));
  });
});
