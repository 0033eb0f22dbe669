// examples/http-proxy.mjs, with curl as its client.
import http from 'node:http';
import https from 'node:https';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { needs } from '../support/needs.js';
import { PROJECT, start } from '../support/programs.js';
import { listening, refusingAddress } from '../support/sockets.js';
import { certificate } from '../support/tls.js';

async function curlThroughProxy(t) {
  needs(t, 'curl');
  const proxy = start([process.execPath, join(PROJECT, 'examples', 'http-proxy.mjs'), '127.0.0.1:0']);
  const { port } = JSON.parse(await proxy.nextLine()).listening;
  const line = ['curl', '-sk', '--noproxy', '', '--proxy', `http://127.0.0.1:${port}`];
  return async (...args) => (await start([...line, ...args]).ended).stdout;
}

const describeRequest = async (request, response) =>
  response.end(`${request.url} ${request.headers['proxy-connection']} ${await request.toArray()}`);

test('it passes on requests, tunnels TLS, and relays an upgrade', async (t) => {
  const curl = await curlThroughProxy(t);
  const plain = await listening(http.createServer(describeRequest));
  const secure = await listening(https.createServer(await certificate(), describeRequest));
  plain.on('upgrade', ({ url, headers }, socket) =>
    socket.end(
      `HTTP/1.1 101 Switching\r\nConnection: upgrade\r\nUpgrade: ${headers.upgrade}\r\n\r\nupgraded ${url}`,
    ),
  );
  const url = `http://127.0.0.1:${plain.address().port}/a?b`;
  expect(await curl('-d', 'body', url)).toBe('/a?b undefined body');
  expect(await curl('-d', 'body', `https://localhost:${secure.address().port}/c`)).toBe('/c undefined body');
  expect(await curl('-H', 'Connection: upgrade', '-H', 'Upgrade: echo', url)).toBe('upgraded /a?b');
});

test('it answers 502 for a target that refuses or is malformed, and lives on', async (t) => {
  const curl = await curlThroughProxy(t);
  const target = `127.0.0.1:${refusingAddress().port}`;
  expect(await curl('--request-target', '/no-host', `http://${target}`)).toBe('ERR_INVALID_URL\n');
  expect(await curl('-w', '%{http_connect}', `https://${target}`)).toBe('502');
  expect(await curl(`http://${target}`)).toBe('ECONNREFUSED\n');
});
