// Small programs that log all that they see. SCENE names one, and MODE says how their sockets get options, if they do.
import { fork, spawn } from 'node:child_process';
import cluster from 'node:cluster';
import dgram from 'node:dgram';
import { tracingChannel } from 'node:diagnostics_channel';
import { once } from 'node:events';
import { createRequire } from 'node:module';
import net from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { isMainThread, parentPort, Worker, workerData } from 'node:worker_threads';
import { getOption, prepare } from 'sockwright';

const require = createRequire(import.meta.url);
const FILE = fileURLToPath(import.meta.url);
const host = '127.0.0.1';
/** No machine has this address, and it is only ever bound. */
const ABSENT = '192.0.2.1';
const settings = workerData ?? JSON.parse(process.argv[2]);
const { scene, mode, options, certificate } = settings;

const [lines, witnessed] = [[], []];
const ports = new Map();
/** Ports differ from run to run, so each gets a name by its first appearance. */
const named = (port) => ports.get(port) ?? ports.set(port, `port${ports.size}`).get(port);
const show = (value) =>
  value instanceof Error ? [value.constructor.name, String(value), { ...value }] : value;
const log = (...values) =>
  lines.push(JSON.stringify(values.map(show)).replace(/\b[1-6]\d{4}\b/g, (port) => named(port)));

const listener = (server) => (mode === 'prepare' ? prepare(server, options) : server);
const other = (target) => (mode === 'prepare' ? prepare(target, { ttl: 9 }) : target);
/** A client learns the segment size in the handshake, so it is small only if the listener itself had the option. */
const witness = (client) => witnessed.push(getOption(client, 'maxSegmentSize') <= options.maxSegmentSize);
const turn = () => new Promise(setImmediate);
const next = (emitter, ...events) =>
  new Promise((resolve) => events.forEach((each) => emitter.once(each, resolve)));

function logged(name, emitter, events = ['listening', 'connect', 'end', 'error', 'close']) {
  for (const event of events) emitter.on(event, (...args) => log(name, event, ...args));
  return emitter;
}

/** Logs what a `listen` does at once, in the next tick, and in the end. */
async function listen(name, server, ...args) {
  logged(name, listener(server));
  const outcome = next(server, 'listening', 'error');
  try {
    log(name, 'returns', server.listen(...args, () => log(name, 'callback')) === server, server.address());
  } catch (error) {
    return log(name, 'throws', error);
  }
  process.nextTick(() => log(name, 'tick', server.listening));
  await outcome;
  await turn();
  log(name, 'settled', server.address(), server.listening);
  return server;
}

async function ask(port, text = 'hello') {
  const client = other(new net.Socket()).connect(port, host, () => witness(client));
  client.write(text);
  return (await client.toArray()).join('');
}

const echo = () => net.createServer((socket) => socket.once('data', (data) => socket.end(data)));

async function serveAndAsk() {
  const server = await listen('server', echo(), 0, host);
  log(await ask(server.address().port));
  await once(server.close(), 'close');
}

async function failToListen(create) {
  const first = await listen('first', create(), 0);
  const { port } = first.address();
  await listen('taken', create(), port);
  const taken = await listen('taken on a host', create(), port, host);
  for (let count = 0; count < 3; count++) await next(taken.listen(port, host), 'error');
  const listeners = taken.listenerCount('listening');
  await next(taken.listen(port, host), 'error');
  log('listeners gained', taken.listenerCount('listening') - listeners);
  await listen('absent', create(), 0, ABSENT);
  await listen('bad port', create(), 70_000);
  await once(first.close(), 'close');
  return port;
}

async function inCluster(policy) {
  if (cluster.isWorker) {
    process.on('disconnect', () => process.exit());
    const answer = (socket) => (process.send('busy'), process.once('message', () => socket.end('done')));
    const server = listener(net.createServer((socket) => socket.once('data', () => answer(socket))));
    const failing = listener(net.createServer()).listen(0, ABSENT);
    const [error] = await once(failing, 'error');
    await once(server.listen(0, host), 'listening');
    return process.send({ port: server.address().port, error: show(error) });
  }
  cluster.schedulingPolicy = policy;
  const workers = [];
  for (const name of ['one', 'two']) {
    const worker = logged(name, cluster.fork(), ['listening']);
    const [[report]] = await Promise.all([once(worker, 'message'), once(worker, 'listening')]);
    log(name, report);
    workers.push(Object.assign(worker, report));
  }
  const answer = ask(workers[0].port);
  const [busy] = await once(cluster, 'message');
  const exits = workers.map((worker) => once(worker, 'exit'));
  cluster.disconnect();
  // The idle worker's exit gives the busy one the time to leave too early.
  await Promise.race(exits);
  log('the busy one stays', busy.isConnected());
  busy.send('finish');
  log(await answer, await Promise.all(exits));
}

async function fromChild(child) {
  const [output, [code]] = await Promise.all([child.stdout.toArray(), once(child, 'exit')]);
  absorb(JSON.parse(output.join('')));
  log('exit', code);
}

function absorb(found) {
  lines.push(...found.lines);
  witnessed.push(...found.witnessed);
}

const SCENES = {
  serveAndAsk,
  async net() {
    const trace = (step) => () => log('trace', step);
    tracingChannel('net.server.listen').subscribe({
      asyncStart: trace(1),
      asyncEnd: trace(2),
      error: trace(3),
    });
    await serveAndAsk();
    const port = await failToListen(echo);
    await next(logged('refused', other(new net.Socket())).connect(port, host), 'close');
    await next(
      logged('no source', other(new net.Socket())).connect({ port, host, localAddress: ABSENT }),
      'close',
    );
    const early = logged('closed early', listener(echo())).listen(0, host);
    await once(early.close(), 'close');
    const aborted = logged('aborted', listener(echo())).listen({ port: 0, signal: AbortSignal.abort() });
    await once(aborted, 'close');
    const unix = net.createServer();
    if (mode === 'prepare') prepare(unix, { lingerMs: 0 });
    await next(logged('no folder', unix).listen(join(tmpdir(), 'sockwright-none', 's')), 'error');
  },
  async tls() {
    const tls = require('node:tls');
    const create = () => tls.createServer(certificate, (socket) => socket.end('secret'));
    const server = await listen('server', create(), 0, host);
    const { port } = server.address();
    const client = other(tls.connect({ port, host, rejectUnauthorized: false }));
    log((await client.once('connect', () => witness(client)).toArray()).join(''));
    await next(logged('untrusted', other(tls.connect(port, host))), 'close');
    await once(server.close(), 'close');
    await failToListen(create);
  },
  async http() {
    const http = require('node:http');
    const create = () => http.createServer((request, response) => response.end(request.url));
    const server = await listen('server', create(), 0, host);
    const agent = other(new http.Agent());
    const [response] = await once(
      http.get({ host, port: server.address().port, path: '/a', agent }),
      'response',
    );
    witness(response.socket);
    log(response.statusCode, (await response.toArray()).join(''));
    await once(server.close(), 'close');
    const port = await failToListen(create);
    await next(logged('refused', http.get({ host, port, agent })), 'close');
  },
  async dgram() {
    const create = (name) => logged(name, other(dgram.createSocket('udp4')));
    const [first, second] = [create('first'), create('second')];
    await once(first.bind(0, host), 'listening');
    await next(second.bind(first.address().port, host), 'error');
    await next(second.bind(0, ABSENT), 'error');
    second.send('hello', first.address().port, host);
    log(String((await once(first, 'message'))[0]));
    for (const socket of [first, second]) await once(socket.close(), 'close');
    await serveAndAsk();
  },
  cluster: () => inCluster(cluster.SCHED_RR),
  'cluster with one shared socket': () => inCluster(cluster.SCHED_NONE),
  async child_process() {
    const args = [JSON.stringify({ ...settings, scene: 'serveAndAsk' })];
    const elsewhere = { cwd: tmpdir(), stdio: ['ignore', 'pipe', 'inherit'] };
    await fromChild(fork(FILE, args, { cwd: tmpdir(), silent: true, env: {} }));
    await fromChild(spawn(process.execPath, [...process.execArgv, FILE, ...args], elsewhere));
    await next(logged('absent', spawn('sockwright-none')), 'close');
  },
  async worker_threads() {
    const start = (scene) => new Worker(FILE, { workerData: { ...settings, scene } });
    process.chdir(tmpdir());
    const thread = start('serveAndAsk');
    const [[found], [code]] = await Promise.all([once(thread, 'message'), once(thread, 'exit')]);
    absorb(found);
    log(code, thread instanceof Worker, await thread.terminate());
    log(await start('serveAndAsk').terminate());
    log(await next(start('none'), 'error'));
  },
};

await SCENES[scene]();
if (!isMainThread) parentPort.postMessage({ lines, witnessed });
else if (!cluster.isWorker) console.log(JSON.stringify({ lines, witnessed }));
