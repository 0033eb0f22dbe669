// Whatever `supports` denies on the running kernel is ENOTSUP. The matrix runs this on kernels that deny a good deal.
import { Socket } from 'node:net';
import { getOption, OwnedSocket, prepare, setOption, supports, tcp } from 'sockwright';
import { expect, test } from 'vitest';
import { catalogue, OPTION_NAMES } from '../../platforms/catalogue/index.js';
import { needs } from '../support/needs.js';
import { PROJECT, start } from '../support/programs.js';
import { boundUdp, closing, dropPackets, failureOf, owned } from '../support/sockets.js';

function socketFor({ kinds: [kind], family = 'ipv4' }) {
  if (kind === 'raw') return closing(OwnedSocket.create({ family, type: 'raw', protocol: 1 }));
  return kind === 'unix' ? owned('unix') : owned(family, kind === 'udp' ? 'datagram' : 'stream');
}

test('an option that is denied can be neither read nor set', async (t) => {
  needs(t, 'linuxHost', 'root', 'unixSockets');
  const denied = OPTION_NAMES.filter((name) => !supports(name));
  expect(denied).toContain('exclusiveAddressUse');
  for (const name of denied) {
    const { access, example } = catalogue[name];
    const socket = socketFor(catalogue[name]);
    const calls = [
      ...(access === 'write' ? [] : [() => getOption(socket, name)]),
      ...(access === 'read' ? [] : [() => setOption(socket, name, example)]),
    ];
    for (const call of calls)
      expect(await failureOf(call), name).toMatchObject({ code: 'ENOTSUP', option: name });
  }
});

/** A use of each feature that a kernel of Linux may lack, and that has no slower path. */
const USES = {
  async waiting() {
    const socket = boundUdp();
    const arrival = socket.receive(Buffer.alloc(1));
    await Promise.all([arrival, socket.send(Buffer.from('x'), { to: socket.localAddress() })]);
  },
  prepare: () => void prepare(new Socket(), {}),
  steering: async () => closing(await tcp().bind('127.0.0.1:0').group(2)).steer({ by: 'client' }),
  filters: () => dropPackets(boundUdp()),
  multipath: async () => closing(await tcp().multipath().create()),
  async errorQueue() {
    const [socket, gone] = [boundUdp(), boundUdp()];
    const to = gone.localAddress();
    gone.close();
    setOption(socket, 'receiveErrors', true);
    await socket.send(Buffer.from('x'), { to });
    expect(await socket.receiveError()).toMatchObject({ code: 'ECONNREFUSED' });
  },
};

test.for(Object.keys(USES))('%s works if it is claimed, and is ENOTSUP if it is not', async (name, t) => {
  needs(t, 'linuxHost');
  if (supports(name)) await USES[name]();
  else expect(await failureOf(USES[name])).toMatchObject({ code: 'ENOTSUP' });
});

test.for(['linux', 'darwin', 'freebsd', 'win32'])(
  'as %s, every name is what supports says',
  async (name, t) => {
    needs(t, 'linux', 'root');
    const checks = ['every option that is claimed or denied', 'every feature that is claimed or denied'];
    const env = name === 'linux' ? {} : { SOCKWRIGHT_SIMULATE: name };
    const { stdout } = await start([process.execPath, 'test/smoke/run.mjs', ...checks], { env, cwd: PROJECT })
      .ended;
    expect(stdout).toContain('2 passed, 0 failed');
  },
);
