// The datagram servers of examples/ and of the docs, with real clients and with datagrams that cannot be answered.
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { withTwoLinks } from '../sockets/two-links.js';
import { emulatorLacks, needs } from '../support/needs.js';
import { PROJECT, runProgram, saveProgram } from '../support/programs.js';

const exampleOf = (name) => JSON.stringify(join(PROJECT, 'examples', `${name}.mjs`));

/** The first block under a heading of the page on datagrams. */
const blockUnder = (heading) =>
  /```\w+\n([^]*?)```/.exec(
    readFileSync(join(PROJECT, 'docs/proxies/datagrams.md'), 'utf8').split(`# ${heading}\n`)[1],
  )[1];

/** No UDP socket has port 0, so a raw one writes the header. */
const FROM_PORT_0 = `
  async function sendFromPort0(host, port, payload, options) {
    const raw = sw.OwnedSocket.create({ family: 'ipv4', type: 'raw', protocol: sw.constants.IPPROTO_UDP });
    const header = Buffer.alloc(8);
    header.writeUInt16BE(port, 2);
    header.writeUInt16BE(8 + payload.length, 4);
    await raw.send(Buffer.concat([header, payload]), { to: host, ...options });
    raw.close();
  }`;

test('multicast-dns gets the address of its own link from the responder, which survives any datagram', async (t) => {
  const querying = `
    import { once } from 'node:events';
    import multicastDns from 'multicast-dns';
    const mdns = multicastDns({ loopback: false });
    await once(mdns, 'ready');
    const questions = [{ name: 'other.local', type: 'A' }, { name: 'Printer.local', type: 'A' }];
    mdns.query({ questions: questions.slice(0, 1) });
    mdns.query({ questions });
    const [{ answers }, { address }] = await once(mdns, 'response');
    mdns.destroy();
    const plain = multicastDns({ port: 5354, multicast: false });
    plain.query({ id: 77, questions }, { address: '224.0.0.251', port: 5353 });
    const [own] = await once(plain, 'response');
    console.log(JSON.stringify({ address, answers, own }));
    plain.destroy();`;
  const results = await withTwoLinks(
    t,
    `${FROM_PORT_0}
    const responder = launch(process.execPath, [${exampleOf('mdns-responder')}, 'printer.local', 'one', 'two']);
    await responder.out();
    const socket = await sw.udp().create();
    const query = (rest) => Buffer.from('000000000001000000000000' + rest, 'hex');
    for (const data of [Buffer.alloc(0), Buffer.alloc(5), query(''), query('c00c'), query('3f61'), Buffer.alloc(9000, 1)])
      await socket.send(data, { to: '224.0.0.251:5353', interface: 'one' });
    await sendFromPort0('224.0.0.251', 5353, query('077072696e746572056c6f63616c0000010001'), { interface: 'one' });
    assert.match(await responder.err(), /port of a peer/);
    const [leaving, results] = [await watchLeaving(), []];
    for (const name of ['two', 'one'])
      results.push({ ...JSON.parse(await neighbours[name](${JSON.stringify(querying)}).out()), left: [await leaving(), await leaving()] });
    finish(results);`,
  );
  const expected = (name, net) => {
    const answer = { name: 'printer.local', type: 'A', data: `${net}.1` };
    return {
      address: `${net}.1`,
      answers: [{ ...answer, flush: true, ttl: 120 }],
      own: {
        id: 77,
        questions: [{ name: 'printer.local' }],
        answers: [{ ...answer, flush: false, ttl: 10 }],
      },
      left: [`${name} ${net}.1 224.0.0.251`, `${name} ${net}.1 ${net}.2`],
    };
  };
  expect(results).toMatchObject([expected('two', '10.0.2'), expected('one', '10.0.1')]);
});

test('the UDP balancer sends PROXY headers, answers a broadcast and survives any datagram', async (t) => {
  const result = await withTwoLinks(
    t,
    `${FROM_PORT_0}
    const backend = await sw.udp().bind('127.0.0.1:5301').openOwned();
    const balancer = launch(process.execPath, [${exampleOf('udp-balancer')}, '0.0.0.0:5300', '127.0.0.1:5301'], { SEND_PROXY: '1' });
    await balancer.out();
    const [client, room] = [await sw.udp().broadcast().bind('10.0.1.1:4000').openOwned(), Buffer.alloc(100)];
    const [upstreams, seen] = [[], []];
    async function answer() {
      const { length, from } = await backend.receive(room);
      const { header, length: skipped } = sw.parseProxyHeader(room.subarray(0, length));
      upstreams.push(from.port);
      seen.push([room[13], header.source.port, header.destination.address, room.toString('utf8', skipped, length)]);
      await backend.send(Buffer.from('!'), { to: from });
    }
    async function ask(host, text) {
      await client.send(Buffer.from(text), { to: host + ':5300' });
      await answer();
      seen.push((await client.receive(room)).from.address);
    }
    await sendFromPort0('10.0.1.1', 5300, Buffer.from('zero'));
    await answer();
    assert.match(await balancer.err(), /port of a peer/);
    await ask('10.0.2.1', 'first');
    await client.send(Buffer.alloc(65_507), { to: '10.0.2.1:5300' });
    assert.match(await balancer.err(), /EMSGSIZE/);
    await ask('10.0.2.1', '');
    await ask('10.0.1.255', 'all');
    finish({ seen, keptSession: upstreams[1] === upstreams[2] });`,
  );
  expect(result).toEqual({
    keptSession: true,
    seen: [
      [0x12, 0, '10.0.1.1', 'zero'],
      [0x12, 4000, '10.0.2.1', 'first'],
      '10.0.2.1',
      [0x12, 4000, '10.0.2.1', ''],
      '10.0.2.1',
      [0x12, 4000, '10.0.1.255', 'all'],
      '10.0.1.1',
    ],
  });
});

test("the docs' echo loop survives a datagram from port 0", async (t) => {
  needs(t, 'netns');
  emulatorLacks(t, 'gvisor', 'raw sockets');
  const code = blockUnder('Datagrams in batches')
    .replace(
      'await sendBatch(client',
      "await sendFromPort0('127.0.0.1', server.localAddress().port, Buffer.alloc(1));\n$&",
    )
    .replace('=== 2', '=== 3')
    .replace('client.close()', 'report(await client.receive(Buffer.alloc(8)));\n$&');
  expect(await runProgram(FROM_PORT_0 + code, { netns: true })).toMatchObject({ length: 3 });
});

test("the docs' DHCP server answers a client that has no address, on that client's link", async (t) => {
  needs(t, 'toolchain');
  const { transpile } = (await import('typescript')).default;
  const recipe = saveProgram(transpile(blockUnder('A DHCP server'), { target: 'esnext', module: 'esnext' }));
  const discovering = `
    import { execSync } from 'node:child_process';
    import { udp } from 'sockwright';
    execSync('ip -4 address flush dev far');
    const socket = await udp().broadcast().bind('0.0.0.0:68').openOwned();
    for (const size of [0, 300]) await socket.send(Buffer.alloc(size), { to: '255.255.255.255:67', interface: 'far' });
    const room = Buffer.alloc(300);
    console.log(room.toString('utf8', 0, (await socket.receive(room)).length));`;
  const result = await withTwoLinks(
    t,
    `const { serveDhcp } = await import(${JSON.stringify(recipe)});
    const leaving = await watchLeaving();
    serveDhcp((request, name, own) => (request.readUInt8(0), Buffer.from(name + ' ' + own)));
    finish([await neighbours.two(${JSON.stringify(discovering)}).out(), await leaving()]);`,
  );
  expect(result).toEqual(['two 10.0.2.1', 'two 10.0.2.1 255.255.255.255']);
});
