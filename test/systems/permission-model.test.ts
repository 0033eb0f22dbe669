// What the manual says works under Node's permission model.
import { expect, test } from 'vitest';
import { needs } from '../support/needs.js';
import { PROJECT, saveProgram, start } from '../support/programs.js';

const has = (flag) => process.allowedNodeEnvironmentFlags.has(flag);
const MODEL = has('--permission') ? '--permission' : '--experimental-permission';
const NET = has('--allow-net') ? ['--allow-net'] : [];

async function outputOf(flags, source) {
  const program = saveProgram(source);
  const { code, stdout, stderr } = await start([process.execPath, MODEL, '--allow-addons', ...flags, program])
    .ended;
  expect(code, stderr).toBe(0);
  return JSON.parse(stdout);
}

test('builders, prepare, relay and drain need only addons, the network and their own files', async (t) => {
  needs(t, 'linux');
  const source = `
    import { once } from 'node:events';
    import net from 'node:net';
    import { drain, getOption, prepare, relay, tcp } from 'sockwright';
    const backend = await tcp().ttl(9).bind('127.0.0.1:0').listen(net.createServer((socket) => socket.end('hi')));
    const front = await tcp().bind('127.0.0.1:0').listenOwned();
    const client = prepare(new net.Socket(), { ttl: 7 }).connect(front.localAddress().port, '127.0.0.1');
    const relayed = relay(await front.accept(), await tcp().connectOwned('127.0.0.1:' + backend.address().port));
    const ttls = [getOption(backend, 'ttl'), getOption(client, 'ttl')];
    const [text] = await once(client.setEncoding('utf8'), 'data');
    await relayed;
    front.close();
    const mayReadMore = process.permission.has('fs.read', '/etc');
    console.log(JSON.stringify({ ttls, text, mayReadMore, ...(await drain(backend)) }));`;
  expect(await outputOf([`--allow-fs-read=${PROJECT}`, ...NET], source)).toEqual({
    ttls: [9, 7],
    text: 'hi',
    mayReadMore: false,
    forced: 0,
  });
});

test('the supervisor also needs child processes and every file', async (t) => {
  needs(t, 'linux');
  const script = saveProgram(`import net from 'node:net'; net.createServer().listen(0, '127.0.0.1');`);
  const source = `
    import { supervise } from 'sockwright';
    const supervisor = await supervise({ script: ${JSON.stringify(script)}, workers: 1 });
    console.log(JSON.stringify(supervisor.status().workers.map(({ state }) => state)));
    await supervisor.stop();`;
  const flags = ['--allow-fs-read=*', '--allow-child-process', ...NET];
  expect(await outputOf(flags, source)).toEqual(['listening']);
});
