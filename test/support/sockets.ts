// Sockets for tests, all on loopback and all closed when the test ends.
import { once } from 'node:events';
import { readdirSync } from 'node:fs';
import net from 'node:net';
import { OwnedSocket } from 'sockwright';
import { onTestFinished } from 'vitest';

/** Closes a socket, server or anything like them at the end of the test, and returns it. */
export function closing(resource) {
  onTestFinished(() => {
    try {
      resource.closeAllConnections?.();
      if (resource.destroy) resource.destroy();
      else resource.close();
    } catch {
      // The test closed it itself.
    }
  });
  return resource;
}

export const owned = (family = 'ipv4', type = 'stream') => closing(OwnedSocket.create({ family, type }));

/** Has a server listen by Node's own means, on a free port. */
export async function listening(server = net.createServer(), host = '127.0.0.1') {
  await once(closing(server).listen(0, host), 'listening');
  return server;
}

/** Both ends of a connection to a listening server, made by Node's own means. */
export async function connectTo(server, host = '127.0.0.1') {
  const address = server.address();
  const client = closing(
    net.connect(typeof address === 'string' ? { path: address } : { host, port: address.port }),
  );
  const [[accepted]] = await Promise.all([once(server, 'connection'), once(client, 'connect')]);
  return { client, accepted: closing(accepted), server };
}

export const connectedPair = async (host = '127.0.0.1') => connectTo(await listening(undefined, host), host);

/** An address that refuses connections. It stays bound, so that nothing else can come to listen there. */
export const refusingAddress = () => owned().bind('127.0.0.1:0').localAddress();

/** Linux only. */
export const descriptorCount = (pid = 'self') => readdirSync(`/proc/${pid}/fd`).length;

/** What `work` throws or rejects with. Fails the test if it does neither. */
export async function failureOf(work) {
  try {
    await (typeof work === 'function' ? work() : work);
  } catch (error) {
    return error;
  }
  throw new Error('It was expected to fail');
}

export async function readAll(stream) {
  const chunks = [];
  stream.on('data', (chunk) => chunks.push(Buffer.from(chunk)));
  await once(stream, 'end');
  return Buffer.concat(chunks);
}
