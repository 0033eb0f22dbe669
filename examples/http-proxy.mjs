// A forward HTTP proxy. It passes plain requests on, and relays the tunnels of CONNECT and of upgrades such as WebSocket.
// It lets its clients reach any host, so keep it on loopback, or check `request.url` before you connect.
//   node examples/http-proxy.mjs 127.0.0.1:3128
//   curl --proxy http://127.0.0.1:3128 https://example.com/
import http from 'node:http';
import { pipeline } from 'node:stream';
import { relay, tcp } from 'sockwright';

const socket = tcp().noDelay();
const HOP_BY_HOP = ['connection', 'keep-alive', 'proxy-authorization', 'proxy-connection', 'te', 'upgrade'];

/** Leaves out the headers that are meant for this proxy alone. */
function endToEnd(headers) {
  const named = (headers.connection ?? '').toLowerCase().split(/\s*,\s*/);
  return Object.fromEntries(
    Object.entries(headers).filter(([name]) => !HOP_BY_HOP.includes(name) && !named.includes(name)),
  );
}

function connectTo(authority) {
  return socket.connect(/:\d+$/.test(authority) ? authority : `${authority}:80`, { timeoutMs: 5000 });
}

async function forward(request, response) {
  const { host, pathname, search } = new URL(request.url);
  const upstream = await connectTo(host);
  const options = { method: request.method, path: pathname + search, createConnection: () => upstream };
  const outgoing = http.request({ ...options, headers: { ...endToEnd(request.headers), host } }, (answer) => {
    response.writeHead(answer.statusCode, endToEnd(answer.headers));
    pipeline(answer, response, () => upstream.destroy());
  });
  outgoing.on('error', (error) => refuse(response, error));
  response.on('close', () => upstream.destroy());
  request.pipe(outgoing);
  if (response.destroyed) upstream.destroy();
}

function refuse(response, error) {
  if (response.headersSent) response.destroy();
  else response.writeHead(502).end(`${error.code}\n`);
}

/** `open` connects, and writes what has to go first. `head` has the bytes that came behind the request. */
async function tunnel(client, head, open) {
  client.on('error', () => client.destroy()).unshift(head);
  const upstream = await open().catch(({ code }) => {
    client.resume().end(`HTTP/1.1 502 Bad Gateway\r\nConnection: close\r\n\r\n${code}\n`);
  });
  if (upstream)
    await relay(client, upstream, { idleTimeoutMs: 60_000 }).catch(({ message }) => console.error(message));
}

const server = http.createServer((request, response) =>
  forward(request, response).catch((error) => refuse(response, error)),
);

server.on('connect', (request, client, head) =>
  tunnel(client, head, async () => {
    const upstream = await connectTo(request.url);
    client.write('HTTP/1.1 200 Connection Established\r\n\r\n');
    return upstream;
  }),
);

server.on('upgrade', (request, client, head) =>
  tunnel(client, head, async () => {
    const { host, pathname, search } = new URL(request.url);
    const headers = {
      ...endToEnd(request.headers),
      host,
      connection: 'upgrade',
      upgrade: request.headers.upgrade,
    };
    const lines = Object.entries(headers).map(([name, value]) => `${name}: ${value}\r\n`);
    const upstream = await connectTo(host);
    upstream.write(`${request.method} ${pathname}${search} HTTP/1.1\r\n${lines.join('')}\r\n`, 'latin1');
    return upstream;
  }),
);

await socket.bind(process.argv[2] ?? '127.0.0.1:3128').listen(server);
console.log(JSON.stringify({ listening: server.address() }));
