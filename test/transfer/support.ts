// What the tests of relays, batches and descriptors share.
import { createHash } from 'node:crypto';
import { once } from 'node:events';
import net from 'node:net';
import tls from 'node:tls';
import { socketPath } from '../support/programs.js';
import { closing, listening, owned } from '../support/sockets.js';
import { certificate } from '../support/tls.js';

export const sha256 = (bytes) => createHash('sha256').update(bytes).digest('hex');

/** Bytes in which any loss, repeat or swap changes the hash. */
export const pattern = (length, seed = 0) =>
  createHash('shake128', { outputLength: length }).update(String(seed)).digest();

const ignore = () => undefined;
const asPeer = (socket) => closing(socket).on('error', ignore);
const dial = ({ port }) =>
  asPeer(net.connect({ host: '127.0.0.1', port, allowHalfOpen: true, noDelay: true }));

async function acceptOne(server, connect, event = 'connection') {
  const peer = connect();
  const [[near]] = await Promise.all([
    once(server, event),
    once(peer, peer.encrypted ? 'secureConnect' : 'connect'),
  ]);
  server.close();
  return { near: closing(near), peer };
}

/** Each makes a connection: `near` is for the relay, and `peer` is a `net.Socket` for the test. */
export const CONNECTIONS = {
  async node() {
    const server = await listening(net.createServer({ noDelay: true }));
    return acceptOne(server, () => dial(server.address()));
  },
  async owned() {
    const listener = owned().bind('127.0.0.1:0').listen();
    const peer = dial(listener.localAddress());
    const [near] = await Promise.all([listener.accept(), once(peer, 'connect')]);
    listener.close();
    return { near: closing(near), peer };
  },
  async tls() {
    const { key, cert } = await certificate();
    const server = await listening(tls.createServer({ key, cert, noDelay: true }));
    const raw = dial(server.address());
    await once(raw, 'connect');
    const connect = () => asPeer(tls.connect({ socket: raw, ca: cert, host: '127.0.0.1' }));
    return { ...(await acceptOne(server, connect, 'secureConnection')), raw };
  },
  async unix() {
    const path = socketPath();
    const server = closing(net.createServer().listen(path));
    return acceptOne(server, () => asPeer(net.connect({ path, allowHalfOpen: true })));
  },
};

/** Every way that bytes can take through a relay. */
export const PATHS = [
  { name: 'two OwnedSockets', kinds: ['owned', 'owned'] },
  { name: 'two net.Sockets', kinds: ['node', 'node'] },
  {
    name: 'two OwnedSockets, as off Linux',
    kinds: ['owned', 'owned'],
    kernel: { takeSplicePipe: undefined, copier: undefined },
  },
  { name: 'one of each, without splice', kinds: ['node', 'owned'], kernel: { takeSplicePipe: undefined } },
  {
    name: 'net.Sockets through their streams',
    kinds: ['node', 'node'],
    kernel: { watchBorrowed: undefined },
  },
  { name: 'TLS to an OwnedSocket', kinds: ['tls', 'owned'] },
  { name: 'a net.Socket to TLS', kinds: ['node', 'tls'] },
  { name: 'TCP to a Unix socket', kinds: ['owned', 'unix'], needs: ['posix'] },
];

export const connectPath = ({ kinds }) => Promise.all(kinds.map((kind) => CONNECTIONS[kind]()));

export const reset = ({ peer, raw }) => (raw ?? peer).resetAndDestroy();

/** Reads a peer until it ends or fails. Resolves to what came, and to `'end'` or the error's code. */
export function outcomeAt(peer) {
  const chunks = [];
  return new Promise((resolve) => {
    const settle = (how) => resolve({ bytes: Buffer.concat(chunks), how });
    if (peer.destroyed) settle(peer.errored?.code ?? 'close');
    peer.on('data', (chunk) => chunks.push(chunk));
    peer.on('end', () => settle('end')).on('error', ({ code }) => settle(code));
    peer.on('close', () => settle('close'));
  });
}

export function isClosed(socket) {
  try {
    return socket instanceof net.Socket ? socket.destroyed : socket.fd < 0;
  } catch ({ code }) {
    return code === 'EBADF';
  }
}
