import { once } from 'node:events';
import http from 'node:http';
import net from 'node:net';
import * as sw from 'sockwright';

export const LOOPBACK = '127.0.0.1';
export const greeter = () => net.createServer((socket) => socket.on('error', () => {}).end('hello'));
/** Held, so that none is collected and closed under a later check. */
export const sockets = [];
export const create = (type) => sockets[sockets.push(sw.OwnedSocket.create({ family: 'ipv4', type })) - 1];

export async function listening(server) {
  await once(server.listen(0, LOOPBACK), 'listening');
  return server;
}

export async function textOf(stream) {
  let text = '';
  await once(
    stream.on('data', (chunk) => (text += chunk)),
    'end',
  );
  return text;
}

export const fetchText = async (port) =>
  textOf((await once(http.get({ host: LOOPBACK, port, agent: false }), 'response'))[0]);
