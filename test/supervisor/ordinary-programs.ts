// Ordinary programs, each with a client that never retries. A new kind of program is one more row.
//
// `source` has `port`, `path`, `pid`, `http`, `net`, `dgram` and `fs` in scope. `see(value)` records what the program saw, and
// `await gate(name)` waits until the test has opened that gate.
// `session` is one client's whole exchange, and resolves to what it saw. In the middle it calls `await midway(pid)` with the
// process that serves it, after which the gate named `gate` is open.
import dgram from 'node:dgram';
import { on, once } from 'node:events';
import http from 'node:http';
import net from 'node:net';
import { text } from 'node:stream/consumers';
import grpc from '@grpc/grpc-js';
import { WebSocket } from 'ws';
import { HOST } from './harness.js';

const GROUP = '239.83.87.1';
const LISTEN = `.listen(port, '${HOST}', function () { see(this.address()); })`;
/** As most programs do. It must not come before the work is done. */
const EXITS_ON_SIGTERM = "process.on('SIGTERM', () => setTimeout(process.exit, 10));";

async function ask(where, path, options = {}) {
  const [response] = await once(
    http.get({ host: HOST, ...where, path, agent: false, ...options }),
    'response',
  );
  return response;
}

/** Returns the way to read the next line of a stream, which gives `undefined` at its end and rejects on its error. */
function lines(stream) {
  const chunks = stream.setEncoding('utf8')[Symbol.asyncIterator]();
  let unread = '';
  return async () => {
    while (!unread.includes('\n')) {
      const { value, done } = await chunks.next();
      if (done) return undefined;
      unread += value;
    }
    const [line] = unread.split('\n', 1);
    unread = unread.slice(line.length + 1);
    return line;
  };
}

async function withAgent(use) {
  const agent = new http.Agent({ keepAlive: true, maxSockets: 1 });
  return use(agent).finally(() => agent.destroy());
}

async function withDatagrams(use) {
  const socket = dgram.createSocket('udp4');
  await once(socket.bind(0, HOST), 'listening');
  const messages = on(socket, 'message', { signal: AbortSignal.timeout(40_000) });
  return use(socket, async () => String((await messages.next()).value[0])).finally(() => socket.close());
}

const DATAGRAM_SERVER = `
  socket.on('message', async (name, from) => {
    socket.send(pid, from.port, from.address);
    await gate(name);
    socket.send('late', from.port, from.address);
  });`;

const LONG_POLL = `http.createServer(async (request, response) => {
  if (request.url === '/pid') return response.end(pid);
  await gate(request.url.slice(1));
  response.end('news');
})`;

const longPoll = (where, { gate, midway }) =>
  withAgent(async (agent) => {
    const pid = await text(await ask(where, '/pid', { agent }));
    const answer = ask(where, `/${gate}`, { agent }).then(text);
    answer.catch(() => undefined);
    await midway(pid);
    return [await answer, (await ask(where, '/pid', { agent })).resume().statusCode];
  });

const GRPC_SERVICE = `({ talk: { path: '/Echo/talk', requestStream: true, responseStream: true,
  requestSerialize: Buffer.from, requestDeserialize: String, responseSerialize: Buffer.from, responseDeserialize: String } })`;

export const ORDINARY_PROGRAMS = {
  'a finite event stream': {
    isHttp: true,
    source: `${EXITS_ON_SIGTERM}
      http.createServer(async (request, response) => {
        response.writeHead(200, { 'content-type': 'text/event-stream' }).write(pid + '\\n');
        await gate(request.url.slice(1));
        response.end('data: the rest\\n');
      })${LISTEN};`,
    async session(where, { gate, midway }) {
      const next = lines(await ask(where, `/${gate}`));
      await midway(await next());
      return [await next(), await next()];
    },
  },

  'an endless event stream': {
    isHttp: true,
    source: `${EXITS_ON_SIGTERM}
      http.createServer(async (request, response) => {
        response.writeHead(200, { 'content-type': 'text/event-stream' }).write(pid + '\\n');
        await gate(request.url.slice(1));
        const timer = setInterval(() => response.write('data: tick\\n'), 10);
        response.on('close', () => clearInterval(timer));
      })${LISTEN};`,
    async session(where, { gate, midway }) {
      const response = await ask(where, `/${gate}`);
      const next = lines(response);
      await midway(await next());
      return Promise.resolve([await next(), await next()]).finally(() => response.destroy());
    },
  },

  'long polls': { isHttp: true, source: `${EXITS_ON_SIGTERM} ${LONG_POLL}${LISTEN};`, session: longPoll },

  'WebSockets mixed with requests': {
    isHttp: true,
    source: `
      const server = http.createServer((request, response) => response.end('page'))${LISTEN};
      new (require('ws').WebSocketServer)({ server }).on('connection', (client) => {
        client.on('message', (message) => client.send(String(message))).send(pid);
      });`,
    session: (where, { midway }) =>
      withAgent(async (agent) => {
        const client = new WebSocket(`ws://${HOST}:${where.port}`);
        const page = async () => text(await ask(where, '/', { agent }));
        const [pid] = await once(client, 'message');
        const messages = on(client, 'message', { close: ['close'] });
        await midway(String(pid));
        client.send('echo');
        const seen = [await page(), await page(), String((await messages.next()).value)];
        client.close();
        return seen;
      }),
  },

  pipelining: {
    source: `http.createServer((request, response) => response.end('<' + pid + '>\\n'))${LISTEN};`,
    async session(where, { midway }) {
      const socket = net.connect(where.port, HOST);
      const next = lines(socket);
      let isTold = false;
      async function batch() {
        socket.write('GET / HTTP/1.1\r\nHost: a\r\n\r\n'.repeat(10));
        const pids = [];
        while (pids.length < 10) {
          const line = await next();
          if (line === undefined) throw new Error(`Only ${pids.length} of 10 requests were answered`);
          isTold ||= line === 'Connection: close\r';
          if (line.startsWith('<')) pids.push(line.slice(1, -1));
        }
        return pids;
      }
      // A client that is told to close opens another connection for its next batch.
      const first = await batch();
      await midway(first[0]);
      const { length } = isTold ? first : await batch();
      socket.destroy();
      return length;
    },
  },

  'a challenge log-in': {
    source: `http.createServer(({ headers, socket }, response) => {
        if (headers.authorization === 'NTLM three') response.statusCode = socket.isChallenged ? 200 : 403;
        else response.writeHead(401, { 'www-authenticate': 'NTLM' });
        socket.isChallenged = headers.authorization === 'NTLM one';
        response.end(pid);
      })${LISTEN};`,
    session: (where, { midway }) =>
      withAgent(async (agent) => {
        const step = (authorization) =>
          ask(where, '/', { agent, headers: authorization && { authorization } });
        await midway(await text(await step()));
        await text(await step('NTLM one'));
        return (await step('NTLM three')).resume().statusCode;
      }),
  },

  'a slow protocol in which the client speaks first': {
    silenceMs: 5500,
    source: `${EXITS_ON_SIGTERM}
      net.createServer((socket) => socket.on('error', () => {}).once('data', async (name) => {
        socket.write(pid + '\\n');
        await gate(name);
        socket.end('done\\n');
      }))${LISTEN};`,
    async session(where, { gate, midway }) {
      const socket = net.connect(where.port, HOST);
      const next = lines(socket);
      socket.write(gate);
      await midway(await next());
      return [await next(), await next()];
    },
  },

  'a slow protocol in which the server speaks first': {
    silenceMs: 5500,
    source: `${EXITS_ON_SIGTERM}
      net.createServer((socket) => socket.on('error', () => {}).on('data', () => socket.end('bye\\n')).write(pid + '\\n'))${LISTEN};`,
    async session(where, { midway }) {
      const socket = net.connect(where.port, HOST);
      const next = lines(socket);
      await midway(await next());
      socket.write('quit');
      return [await next(), await next()];
    },
  },

  'gRPC streams': {
    source: `${EXITS_ON_SIGTERM}
      const grpc = require('@grpc/grpc-js');
      const server = new grpc.Server();
      server.addService(${GRPC_SERVICE}, {
        talk: (call) => call.on('data', (word) => call.write(word === 'pid' ? pid : word)).on('end', () => call.end()),
      });
      server.bindAsync('${HOST}:' + port, grpc.ServerCredentials.createInsecure(), (error, bound) => see([error, bound]));`,
    async session(where, { midway }) {
      const Client = grpc.makeGenericClientConstructor(eval(GRPC_SERVICE), 'Echo');
      const options = {
        'grpc.enable_retries': 0,
        'grpc.use_local_subchannel_pool': 1,
        'grpc.enable_http_proxy': 0,
      };
      const client = new Client(`${HOST}:${where.port}`, grpc.credentials.createInsecure(), options);
      try {
        const call = client.talk();
        const words = call[Symbol.asyncIterator]();
        call.write('pid');
        await midway((await words.next()).value);
        call.end('echo');
        return [(await words.next()).value, (await words.next()).done];
      } finally {
        client.close();
      }
    },
  },

  'UDP flows': {
    silenceMs: 5500,
    source: `
      const socket = dgram.createSocket({ type: 'udp4', reusePort: true });
      ${DATAGRAM_SERVER}
      socket.bind(port, '${HOST}', () => see(socket.address()));`,
    session: (where, { gate, midway }) =>
      withDatagrams(async (socket, next) => {
        socket.send(gate, where.port, HOST);
        await midway(await next());
        return next();
      }),
  },

  multicast: {
    source: `
      const socket = dgram.createSocket({ type: 'udp4', reuseAddr: true });
      ${DATAGRAM_SERVER}
      const errorOf = (method) => { try { socket[method]('${GROUP}', '${HOST}'); return null; } catch (error) { return error.code; } };
      socket.bind(port, () => see([socket.address(), ...['dropMembership', 'addMembership', 'addMembership'].map(errorOf)]));
      process.on('SIGTERM', () => (errorOf('dropMembership'), process.exit()));`,
    session: (where, { gate, midway }) =>
      withDatagrams(async (socket, next) => {
        socket.setMulticastInterface(HOST);
        socket.setMulticastTTL(0);
        socket.send(gate, where.port, GROUP);
        await midway(await next());
        return next();
      }),
  },

  'a Unix path': {
    source: `
      process.chdir(require('node:path').dirname(path));
      const before = process.umask(0o007);
      ${LONG_POLL}.listen('s', function () { see([this.address(), fs.statSync('s').mode.toString(8)]); });
      process.umask(before);`,
    session: ({ path }, events) => longPoll({ socketPath: path }, events),
  },

  'a temporary port': {
    source: `http.createServer((request, response) => {
        const helper = net.createServer((socket) => (socket.end(request.url.slice(1)), helper.close()));
        helper.listen(0, '${HOST}', () => response.end(JSON.stringify([pid, helper.address().port])));
      })${LISTEN};`,
    async session(where, { gate, midway }) {
      const [pid, port] = JSON.parse(await text(await ask(where, `/${gate}`)));
      await midway(pid);
      return (await text(net.connect(port, HOST))) === gate;
    },
  },
};
