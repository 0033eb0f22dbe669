// Options of the config, the program and the supervisor's sockets, where they meet.
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { PROTOCOL } from '../../src/supervisor/protocol.js';
import { PROJECT } from '../support/programs.js';
import { failureOf } from '../support/sockets.js';
import { get, HOST, program, supervised } from './harness.js';

const ttlsAt = async (port) => [
  ...new Set(
    (await Promise.all(Array.from({ length: 24 }, () => get(port, '/option/ttl')))).flatMap(({ value }) => [
      value.listener,
      value.connection,
    ]),
  ),
];

describe.concurrent('a worker', () => {
  test("has one copy of the package, so setOption outranks the config and errors are the program's class", async (t) => {
    const listen = `
      import { setOption, SocketError } from 'sockwright';
      server.on('error', (error) => {
        routes.isOurs = () => error instanceof SocketError;
        server.listen(port, '${HOST}', () => setOption(server, 'ttl', 9));
      });
      server.listen(port, '192.0.2.1');`;
    const { port } = await supervised(t, program({ listen }), { config: { defaults: { ttl: 33 } } });
    expect([await ttlsAt(port), (await get(port, '/isOurs')).value]).toEqual([[9], true]);
  });

  test('that a failed reload has already replaced goes back to the old options too', async (t) => {
    const { supervisor, port, write } = await supervised(t, program(), { config: { defaults: { ttl: 9 } } });
    write('app.mjs', program({ release: 2, before: 'if (slot === 1) process.exit(1);' }));
    await failureOf(supervisor.reload({ config: { defaults: { ttl: 12 } } }));
    expect(await ttlsAt(port)).toEqual([9]);
  });
});

test("the package names its workers' protocol, by which a supervisor picks a release's preload", () => {
  expect(JSON.parse(readFileSync(join(PROJECT, 'package.json'), 'utf8')).workerProtocol).toBe(PROTOCOL);
});
