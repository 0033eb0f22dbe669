// Naming the process that holds a port.
import { once } from 'node:events';
import { beforeEach, describe, expect, onTestFinished, test, vi } from 'vitest';
import { describePortHolder } from '../../src/inspect/port-holder.js';
import { needs } from '../support/needs.js';
import { start } from '../support/programs.js';
import { owned } from '../support/sockets.js';

/** Starts a process whose command line begins with `name`, and gives the port that its socket `it` has. */
async function holder(name, source, port = 0) {
  const { child, nextLine } = start([
    'python3',
    '-S',
    '-c',
    `import os, sys; os.execv(sys.executable, [bytes.fromhex(sys.argv[1]), '-S', '-c', sys.argv[2]])`,
    Buffer.from(name).toString('hex'),
    `from socket import *; port = ${port}; ${source}; print(it.getsockname()[1], flush=True); input()`,
  ]);
  return { child, port: Number(await nextLine()) };
}

const LISTENER = "it = create_server(('127.0.0.1', port), reuse_port=True)";

test('a system without /proc gives no answer', (t) => {
  needs(t, 'windows');
  expect(describePortHolder('tcp', owned().bind('127.0.0.1:0').localAddress().port)).toBeUndefined();
});

describe('on Linux', () => {
  beforeEach((t) => needs(t, 'linuxHost', 'inspect', 'python3'));

  test.for([
    ['a listener', 'tcp', LISTENER],
    ['an IPv6 listener', 'tcp', "it = create_server(('::1', 0), family=AF_INET6)", 'ipv6'],
    ['a connection', 'tcp', `${LISTENER}; server = it; it = create_connection(server.getsockname())`],
    ['a datagram socket', 'udp', "it = socket(type=SOCK_DGRAM); it.bind(('127.0.0.1', 0))"],
  ])('names the process that has %s on the port, while it lives', async ([, kind, source, ...more], t) => {
    needs(t, ...more);
    const { child, port } = await holder('python3', source);
    const words = `process ${child.pid} (python3 -S -c from socket import *;`;
    expect(describePortHolder(kind, port)).toContain(words);
    expect(describePortHolder(kind === 'tcp' ? 'udp' : 'tcp', port) ?? '').not.toContain(words);
    child.kill();
    await once(child, 'close');
    expect(describePortHolder(kind, port) ?? '').not.toContain(words);
  });

  test('names three of many holders, each by a short command line that stays text', async () => {
    const name = `a\u001b[2J\n\u202e${'b'.repeat(200)}`;
    const { port } = await holder(name, LISTENER);
    await Promise.all([1, 2, 3, 4].map(() => holder(name, LISTENER, port)));
    expect(describePortHolder('tcp', port)).toMatch(
      /^(process \d+ \('a\\x1B\[2J\\n\\u202eb{73}\.\.\.'\) and ){3}2 more$/,
    );
  });

  test('gives up when its time has run out', async () => {
    const { port } = await holder('python3', LISTENER);
    let now = 0;
    const clock = vi.spyOn(performance, 'now').mockImplementation(() => (now += 100));
    onTestFinished(() => clock.mockRestore());
    expect(describePortHolder('tcp', port)).toBeUndefined();
  });
});
