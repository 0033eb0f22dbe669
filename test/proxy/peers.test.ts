// Real HAProxy and nginx, as senders and as receivers.
import { once } from 'node:events';
import { existsSync, writeFileSync } from 'node:fs';
import net from 'node:net';
import { join } from 'node:path';
import { acceptProxy, proxyHeader, proxyHeaderOf, readProxyHeader, tcp } from 'sockwright';
import { beforeEach, describe, expect, test } from 'vitest';
import { findTool, needs } from '../support/needs.js';
import { start, temporaryFolder } from '../support/programs.js';
import { closing, listening, owned, readAll, receiveText } from '../support/sockets.js';
import { until } from '../support/waiting.js';
import { CLIENT, FRONT, HOST, LOOPBACK } from './support.js';

const STREAM_MODULE = '/usr/lib/nginx/modules/ngx_stream_module.so';
const IPV6 = { source: '[2001:db8::1]:1', destination: '[2001:db8::2]:2' };
const GET = 'GET / HTTP/1.0\r\n\r\n';

/** The port is held by a socket that another program may bind beside. */
const holdPort = async (host = HOST) =>
  closing(await tcp().reuseAddress().bind({ host, port: 0 }).create()).localAddress().port;

/** Resolves to a connection, once the peer listens. */
const reach = (port, host = HOST) =>
  until(async () => {
    const socket = closing(net.connect(port, host));
    return once(socket, 'connect').then(
      () => socket.on('error', () => undefined),
      () => undefined,
    );
  });

function startHaproxy(...lines) {
  const path = join(temporaryFolder(), 'haproxy.cfg');
  const timeouts = ['connect', 'client', 'server'].map((what) => `timeout ${what} 30s`);
  writeFileSync(
    path,
    ['global', 'nbthread 1', 'maxconn 20', 'listen test', ...timeouts, ...lines, ''].join('\n'),
  );
  start([findTool('haproxy'), '-db', '-f', path]);
}

function startNginx(first, body) {
  const folder = temporaryFolder();
  const config = `${first} daemon off; master_process off; pid ${folder}/pid; events {} ${body(folder)}`;
  writeFileSync(join(folder, 'nginx.conf'), config);
  start([findTool('nginx'), '-e', join(folder, 'errors'), '-c', join(folder, 'nginx.conf')]);
}

async function ask(port, header) {
  const socket = await reach(port);
  socket.write(Buffer.concat([header, Buffer.from(GET)]));
  return String(await readAll(socket).catch(() => '')).split('\r\n\r\n')[1];
}

/** Connects through the proxy that `startProxy` makes. Resolves to the header that came out behind it. */
async function headerThrough(startProxy, host) {
  const server = await listening(acceptProxy(net.createServer(), LOOPBACK));
  const [port, arrival] = [await holdPort(host), once(server, 'connection')];
  startProxy(port, server.address().port);
  const client = await reach(port, host);
  const [source, destination] = [client.address(), { ...client.address(), port }];
  client.end('payload');
  const socket = closing((await arrival)[0]);
  expect([socket.remoteAddress, socket.remotePort]).toEqual([host, source.port]);
  expect(proxyHeaderOf(socket)).toMatchObject({ source, destination });
  expect(String(await readAll(socket))).toBe('payload');
  return proxyHeaderOf(socket);
}

describe('HAProxy', () => {
  beforeEach((t) => needs(t, 'linux', 'haproxy', 'ipv6'));

  test.for([HOST, '::1'])(
    'sends both versions for a client at %s, with a checksum and a TLV',
    async (host) => {
      const sending = (how) => (port, backend) =>
        startHaproxy(`bind ${host}:${port}`, 'unique-id-format an-id', `server a ${HOST}:${backend} ${how}`);
      expect(await headerThrough(sending('send-proxy'), host)).toMatchObject({ version: 1, tlvs: [] });
      expect(
        await headerThrough(sending('send-proxy-v2 proxy-v2-options crc32c,unique-id'), host),
      ).toMatchObject({
        version: 2,
        tlvs: [{ type: 3 }, { type: 5, value: Buffer.from('an-id') }],
      });
    },
  );

  test.for([
    ['send-proxy', 1],
    ['send-proxy-v2', 2],
  ])('sends no addresses for a Unix client with %s', async ([how, version]) => {
    const [listener, path] = [owned().bind(`${HOST}:0`).listen(), join(temporaryFolder(), 's')];
    startHaproxy(`bind unix@${path}`, `server a ${HOST}:${listener.localAddress().port} ${how}`);
    (await reach(path, () => undefined)).write('payload');
    const socket = closing(await listener.accept());
    expect(await readProxyHeader(socket)).toEqual({
      version,
      source: undefined,
      destination: undefined,
      tlvs: [],
    });
    expect(await receiveText(socket)).toBe('payload');
  });

  test('understands our headers, and checks our checksum', async () => {
    const port = await holdPort();
    const answer = '%[src] %[src_port] %[dst] %[dst_port] %[fc_pp_authority]';
    startHaproxy(
      'mode http',
      `bind ${HOST}:${port} accept-proxy`,
      `http-request return status 200 content-type text/plain lf-string "${answer}"`,
    );
    const ipv4 = { source: CLIENT, destination: FRONT };
    for (const version of [1, 2]) {
      expect(await ask(port, proxyHeader(ipv4, { version }))).toBe('192.0.2.1 56324 192.0.2.11 443 ');
      expect(await ask(port, proxyHeader(IPV6, { version }))).toBe('2001:db8::1 1 2001:db8::2 2 ');
      expect(await ask(port, proxyHeader({}, { version }))).toMatch(`${HOST} ${port} `);
    }
    const tlvs = [
      { type: 3, value: '' },
      { type: 2, value: 'example.test' },
    ];
    const header = proxyHeader(ipv4, { tlvs });
    expect(await ask(port, header)).toBe('192.0.2.1 56324 192.0.2.11 443 example.test');
    header[header.length - 1] ^= 1;
    expect(await ask(port, header)).toBeUndefined();
  });
});

describe('nginx', () => {
  beforeEach((t) => needs(t, 'linux', 'nginx', 'ipv6'));

  test.for([HOST, '::1'])('sends version 1 for a client at %s', async (host, t) => {
    if (!existsSync(STREAM_MODULE)) t.skip("needs nginx's stream module");
    const sending = (port, backend) =>
      startNginx(`load_module ${STREAM_MODULE};`, () => {
        const address = host === HOST ? `${host}:${port}` : `[${host}]:${port}`;
        return `stream { server { listen ${address}; proxy_pass ${HOST}:${backend}; proxy_protocol on; } }`;
      });
    expect((await headerThrough(sending, host)).version).toBe(1);
  });

  test.for([
    [HOST, { address: '2001:db8::1', family: 'IPv6', port: 1 }],
    ['::1', CLIENT],
  ])('at %s passes on a client of the other family', async ([host, source], t) => {
    if (!existsSync(STREAM_MODULE)) t.skip("needs nginx's stream module");
    const server = await listening(acceptProxy(net.createServer(), LOOPBACK));
    const [port, arrival] = [await holdPort(host), once(server, 'connection')];
    startNginx(`load_module ${STREAM_MODULE};`, () => {
      const listen = `listen ${host === HOST ? host : `[${host}]`}:${port} proxy_protocol; set_real_ip_from ${host};`;
      return `stream { server { ${listen} proxy_pass ${HOST}:${server.address().port}; proxy_protocol on; } }`;
    });
    (await reach(port, host)).write(
      Buffer.concat([proxyHeader({ source, destination: source }), Buffer.from(GET)]),
    );
    const socket = closing((await arrival)[0]);
    expect([socket.remoteAddress, socket.remoteFamily]).toEqual([source.address, source.family]);
    expect(proxyHeaderOf(socket)).toMatchObject({ version: 1, source, destination: { address: host, port } });
  });

  test('understands our headers', async () => {
    const port = await holdPort();
    const answer = ['addr', 'port', 'server_addr', 'server_port'].map((name) => `$proxy_protocol_${name}`);
    startNginx('', (folder) => {
      const temporary = ['client_body', 'proxy', 'fastcgi', 'uwsgi', 'scgi'].map(
        (name) => `${name}_temp_path ${folder}/${name};`,
      );
      const server = `server { listen ${HOST}:${port} proxy_protocol; return 200 "${answer.join(' ')}"; }`;
      return `http { access_log off; ${temporary.join(' ')} ${server} }`;
    });
    for (const options of [{ version: 1 }, { version: 2, tlvs: [{ type: 2, value: 'example.test' }] }]) {
      const ipv4 = proxyHeader({ source: CLIENT, destination: FRONT }, options);
      expect(await ask(port, ipv4)).toBe('192.0.2.1 56324 192.0.2.11 443');
      expect(await ask(port, proxyHeader(IPV6, options))).toBe('2001:db8::1 1 2001:db8::2 2');
      expect(await ask(port, proxyHeader({}, options))).toBe('   ');
    }
  });
});
