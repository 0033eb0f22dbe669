// Causes each kind of trouble for real, and holds the finding's figure against what ss says.
import { readdirSync } from 'node:fs';
import { beforeEach, describe, expect, test } from 'vitest';
import { areNews } from '../../src/inspect/findings/drops.js';
import { load, run, site, command } from '../supervisor/harness.js';
import { needs, UNSHARE } from '../support/needs.js';
import { until } from '../support/waiting.js';
import { needsInspect, nginx, output, python } from './support.js';

const TOOLS = `
import resource, subprocess, time
shell = lambda line: subprocess.check_output(line, shell=True, text=True)
shell('ip link set lo up')
kept = []
keep = lambda it: (kept.append(it), it)[1]
def pair(port=80, host='127.0.0.1'):
  with create_server((host, port)) as listener:
    return keep(create_connection((host, port))), keep(listener.accept()[0])
def knock(address):
  it = keep(socket()); it.setblocking(False); it.connect_ex(address)
  return it
def fill(it):
  while select.select([], [it], [], 0.3)[1]: it.send(bytes(65536), MSG_DONTWAIT)
def drop(rule, hook='input'):
  shell("nft 'add table inet t; add chain inet t c { type filter hook %s priority 0; }; add rule inet t c %s drop'" % (hook, rule))
def repeat(work, pause):
  def loop():
    for _ in range(int(120 / pause)): work(); time.sleep(pause)
  threading.Thread(target=loop, daemon=True).start()
def give_away(it):
  keep(subprocess.Popen(['cat'], stdin=subprocess.PIPE, pass_fds=[it.fileno()])); it.close()
def datagrams(port, count):
  for _ in range(count): sender.sendto(bytes(1000), ('127.0.0.1', port))
def receiver(port):
  it = keep(socket(type=SOCK_DGRAM)); it.setsockopt(SOL_SOCKET, SO_RCVBUF, 8192); it.bind(('127.0.0.1', port))
  return it
sender = socket(type=SOCK_DGRAM)
`;

/** A process in a network namespace of its own. `witness()` gives what `ss` says there. */
async function troubled(source, ss = '') {
  const { finish, ...process } = await python(TOOLS + source, {
    prefix: UNSHARE,
    afterwards: `report(shell('ss -Hn ${ss}'))`,
  });
  return { ...process, witness: finish };
}

const findingsOf = async (pid) => JSON.parse(await output([pid, '--json'])).findings;
const field = (text, name) => Number(new RegExp(`${name}(\\d+)`).exec(text)[1]);
const column = (text, index) => text.split(/\s+/)[index];

/** Each source sets `ready` to the descriptors that the finding is about. `says` makes its words from the witness's. */
const TROUBLES = [
  {
    title: 'an accept queue that has overflowed',
    code: 'accept-queue-overflow',
    source: `
listener = create_server(('127.0.0.1', 80), backlog=3)
for _ in range(4): keep(create_connection(('127.0.0.1', 80)))
for _ in range(7): knock(('127.0.0.1', 80)).close()
ready = [listener.fileno()]`,
    ss: '-tlm',
    says: (ss) =>
      `on 127.0.0.1:80 has dropped ${field(ss, ',d')} connection attempts, none of them in the last \\d+ s, and has a full queue of ${column(ss, 1)} connections waiting, with a backlog of ${column(ss, 2)};`,
  },
  {
    title: 'an accept queue that is full, and has dropped nothing yet',
    code: 'accept-queue-overflow',
    source: `
listener = create_server(('127.0.0.1', 80), backlog=3)
for _ in range(4): keep(create_connection(('127.0.0.1', 80)))
ready = [listener.fileno()]`,
    ss: '-tl',
    says: (ss) => `:80 has a full queue of ${column(ss, 1)} connections`,
  },
  {
    title: 'an accept queue that overflowed in a burst, and is empty again',
    code: 'accept-queue-overflow',
    source: `
listener = create_server(('127.0.0.1', 80), backlog=0)
keep(create_connection(('127.0.0.1', 80)))
for _ in range(5): knock(('127.0.0.1', 80)).close()
keep(listener.accept())
ready = [listener.fileno()]`,
    ss: '-tlm',
    says: (ss) => `has dropped ${field(ss, ',d')} connection attempts, .* has 0 connections waiting`,
  },
  {
    title: 'dropped datagrams',
    code: 'receive-drops',
    source: 'ready = [receiver(53).fileno()]; datagrams(53, 100)',
    ss: '-uam sport 53',
    says: (ss) =>
      `:53 has dropped ${field(ss, ',d')} datagrams, none of them in the last \\d+ s, and ${field(ss, '\\(r')} of its buffer's ${field(ss, 'rb')} bytes`,
  },
  {
    title: 'datagrams that are being dropped now',
    code: 'receive-drops',
    source: 'ready = [receiver(53).fileno()]; datagrams(53, 100); repeat(lambda: datagrams(53, 1), 0.05)',
    says: () => 'datagrams, [1-9]\\d* of them in the last',
  },
  {
    title: 'packet loss on the way to one peer of two',
    code: 'retransmitting',
    needs: ['nft'],
    source: `
near, far = pair(80, '127.0.0.2')
clean = pair(81, '127.0.0.3')
near.setsockopt(IPPROTO_TCP, TCP_NODELAY, 1)
drop('tcp dport 80 numgen inc mod 8 == 0')
for _ in range(2):
  for _ in range(100): near.send(b'x', MSG_EOR); time.sleep(0.002)
  far.recv(100, MSG_WAITALL)
for _ in range(100): clean[0].send(b'x'); clean[1].recv(1)
ready = [near.fileno()]`,
    ss: '-ti dport 80',
    says: (ss) =>
      `to 127.0.0.2:80 have retransmitted ${field(ss, 'retrans:\\d+/')} of ${field(ss, ' segs_out:')} segments`,
  },
  {
    title: 'a peer that has gone silent',
    code: 'retransmitting',
    needs: ['nft'],
    source: `
near, far = pair()
drop('tcp dport 80')
near.send(b'lost')
ready = sorted([near.fileno(), knock(('127.0.0.1', 80)).fileno()])`,
    says: () => 'on 2 connections to 127.0.0.1:80 \\(1 still connecting\\), after [1-9]\\d* retransmissions',
  },
  {
    title: 'a firewall here that silences many peers',
    code: 'retransmitting',
    needs: ['nft'],
    source: `
nears = [pair(80, '127.0.0.%d' % host)[0] for host in range(2, 12)]
drop('tcp dport 80', 'output')
for near in nears: near.send(b'lost')
ready = [near.fileno() for near in nears]`,
    says: () => 'on 10 connections to 127.0.0.2:80 and 9 other peers',
  },
  {
    title: 'a peer that does not read',
    code: 'peer-not-reading',
    source: `
near, far = pair()
give_away(far)
fill(near)
ready = [near.fileno()]`,
    ss: '-t dport 80',
    says: (ss) => `1 connection with 127.0.0.1:80, where ${column(ss, 2)} bytes wait behind a zero window`,
  },
  {
    title: 'a program that does not read',
    code: 'not-reading',
    source: `
near, far = pair()
fill(near)
give_away(near)
ready = [far.fileno()]`,
    ss: '-t sport 80',
    says: (ss) => `1 connection with ${column(ss, 4)}, where ${column(ss, 1)} bytes fill the receive queue`,
  },
  {
    title: 'leaked connections, of which some were reset',
    code: 'close-wait',
    source: `
pairs = [pair() for _ in range(25)]
for near, far in pairs[:3]: near.send(b'x'); near.setsockopt(SOL_SOCKET, SO_LINGER, struct.pack('ii', 1, 0))
for near, far in pairs: near.close()
ready = [far.fileno() for near, far in pairs]`,
    ss: '-t state close-wait',
    says: (ss) => `holds ${ss.trim().split('\n').length + 3} connections with 127.0.0.1 that the peer closed`,
  },
  {
    title: 'the descriptor limit',
    code: 'descriptor-limit',
    source: `
resource.setrlimit(resource.RLIMIT_NOFILE, (200, 300))
for _ in range(180): keep(open('/dev/null'))
ready = []`,
    says: (_, open) => `has ${open} descriptors open and a limit of 200,`,
  },
];

test('drops that have stopped are forgotten as the process ages', () => {
  const DAY = 86_400_000;
  expect([areNews(3, 0, 60_000), areNews(430, 0, 7 * DAY), areNews(3, 1, 30 * DAY)]).not.toContain(false);
  expect([areNews(3, 0, DAY), areNews(0, 0, 0)]).not.toContain(true);
});

describe('trouble', () => {
  beforeEach((t) => (needsInspect(t), needs(t, 'netns', 'ss')));

  test.for(TROUBLES)('$title', async ({ code, source, ss, says, ...row }, t) => {
    needs(t, ...(row.needs ?? []));
    const { pid, ready, witness } = await troubled(source, ss);
    const [findings, text] = await Promise.all([findingsOf(pid), output([pid])]);
    const open = readdirSync(`/proc/${pid}/fd`).length;
    const words = new RegExp(says(await witness(), open));
    expect(findings).toEqual([{ code, message: expect.stringMatching(words), pid, fds: ready }]);
    expect(text).toMatch(new RegExp(`^${code} \\(process ${pid}[,)]`));
    expect(text.replace(/\s+/g, ' ')).toMatch(words);
  });

  test('a loss that begins after a long and clean past is found', async (t) => {
    needs(t, 'nft');
    const { pid } = await troubled(`
pairs = [pair() for _ in range(10)]
for near, far in pairs:
  near.setsockopt(IPPROTO_TCP, TCP_NODELAY, 1)
  for _ in range(5000): near.send(b'x'); far.recv(1)
drop('ip daddr 127.0.0.1 tcp dport 80 numgen inc mod 7 == 0')
repeat(lambda: [near.send(b'x') for near, far in pairs], 0.01)
while 'retrans' not in shell('ss -ti'): pass`);
    expect(await findingsOf(pid)).toMatchObject([
      { code: 'retransmitting', message: expect.stringMatching(/segments \(\d+%\) in the last/) },
    ]);
  });

  test('what only looks like trouble gives no finding', async (t) => {
    needs(t, 'nft');
    const { pid } = await troubled(`
import ctypes
# Each connection counts as a drop at this listener, while another has really overflowed and gone.
with create_server(('127.0.0.1', 79), backlog=0):
  for _ in range(9): knock(('127.0.0.1', 79))
  while len(kept): kept.pop().close()
deferring = keep(create_server(('127.0.0.1', 81)))
deferring.setsockopt(IPPROTO_TCP, TCP_DEFER_ACCEPT, 5)
for _ in range(5): keep(create_connection(('127.0.0.1', 81))).send(b'x'); keep(deferring.accept())
# A filter drops these on purpose.
for port, length in ((53, 1), (54, 2)):
  program = ctypes.create_string_buffer(struct.pack('HBBI', 6, 0, 0, 0) * length)
  receiver(port).setsockopt(SOL_SOCKET, 26, struct.pack('HP', length, ctypes.addressof(program)))
  datagrams(port, 50)
# Slow readers hold their senders back.
slow = [pair(82) for _ in range(10)]
for near, far in slow: near.setblocking(False); near.send(bytes(4 << 20))
repeat(lambda: [far.recv(16384) for near, far in slow], 0.2)
# These clients have closed their halves, and their answers are still coming.
halves = [pair(83) for _ in range(20)]
for near, far in halves: near.shutdown(SHUT_WR)
repeat(lambda: [far.send(b'x') for near, far in halves], 1.5)
# A pool has a few idle connections that their server has closed.
for _ in range(5): pair(84)[1].close()
# This path lost packets at the start, and is clean now.
near, far = pair(85, '127.0.0.2')
near.setsockopt(IPPROTO_TCP, TCP_NODELAY, 1)
drop('tcp dport 85 numgen inc mod 4 == 0')
for _ in range(200): near.send(b'x', MSG_EOR); time.sleep(0.002)
far.recv(200, MSG_WAITALL)
shell('nft flush ruleset')
repeat(lambda: [(near.send(b'x'), far.recv(1)) for _ in range(100)], 0.02)`);
    expect(await findingsOf(pid)).toEqual([]);
  });

  test('what slow readers make their senders repeat is not taken for loss', async () => {
    const { pid } = await troubled(`
pairs = [pair() for _ in range(20)]
for near, far in pairs: threading.Thread(target=near.sendall, args=[bytes(1_000_000)]).start()
for _ in range(10):
  time.sleep(0.1)
  for near, far in pairs: far.recv(100_000, MSG_WAITALL)`);
    expect(await findingsOf(pid)).toEqual([]);
  });

  test('repeated handshakes are not taken for an overflow', async (t) => {
    needs(t, 'nft');
    const { pid, witness } = await troubled(
      `
listener = create_server(('127.0.0.1', 80))
drop('tcp sport 80')
client = knock(('127.0.0.1', 80))
while ',d0)' in shell('ss -tlm'): time.sleep(0.05)
client.close()`,
      '-tlm',
    );
    expect(await findingsOf(pid)).toEqual([]);
    expect(field(await witness(), ',d')).toBeGreaterThan(0);
  });

  test('a proxy that waits for a slow client is not said to have stopped reading', async () => {
    const { pid } = await troubled(`
upstream, incoming = pair(80)
outgoing, client = pair(81)
fill(upstream); fill(outgoing)
give_away(upstream)
repeat(lambda: client.recv(16384), 0.2)`);
    expect(await findingsOf(pid)).toEqual([]);
  });
});

describe('a healthy service under load shows no finding', () => {
  beforeEach(needsInspect);

  async function expectNone(t, port, args, processes) {
    const traffic = load(
      t,
      port,
      Array.from({ length: 16 }, (_, index) => (index % 2 ? 'fresh' : 'keep-alive')),
    );
    await until(() => traffic.answers.length > 200);
    const [json, text] = await Promise.all([output([...args, '--json']), output(args)]);
    expect(JSON.parse(json).findings).toEqual([]);
    expect(text).toMatch(/^Process /);
    expect(text.match(/^Process /gm)).toHaveLength(processes);
    expect((await traffic.stop()).errors).toEqual([]);
  }

  test('Node alone', async (t) => {
    const { script, env, port } = await site(t);
    const { child } = command(t, [process.execPath, script], { env });
    await until(() => fetch(`http://127.0.0.1:${port}`).catch(() => false));
    await expectNone(t, port, [child.pid], 1);
  });

  test('Node under sockwright run', async (t) => {
    const place = await site(t);
    const { child } = await run(t, place);
    await expectNone(t, place.port, [child.pid, '--children'], 3);
  });

  test('nginx with workers', async (t) => {
    needs(t, 'nginx');
    const { pid, port } = await nginx(t, 'worker_processes 2;', 'deferred', '{}');
    await expectNone(t, port, [pid, '--children'], 3);
  });
});
