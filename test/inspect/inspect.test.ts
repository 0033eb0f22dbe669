// `sockwright inspect`, on processes that these tests start.
import { once } from 'node:events';
import { readdirSync, readFileSync } from 'node:fs';
import { release } from 'node:os';
import { join } from 'node:path';
import { beforeEach, describe, expect, test } from 'vitest';
import { needs, UNSHARE } from '../support/needs.js';
import { start, startProgram, temporaryFolder, tampering } from '../support/programs.js';
import { until } from '../support/waiting.js';
import { inspect, needsInspect, nginx, output, python, socketsOf } from './support.js';

/** The table's entries, each as its row's cells and the text of the options under it. */
const entriesOf = (table) =>
  [...table.matchAll(/^(\d.*)\n((?: .*\n)*)/gm)].map(([, row, options]) => ({
    cells: row.split(/ +/),
    options: options.trim().replace(/\s+/g, ' '),
  }));

test('wrong usage exits with 2', async () => {
  const cases = [
    [],
    ['nginx'],
    ['0'],
    ['1e3'],
    ['99999999999'],
    [process.pid, process.pid],
    [process.pid, '--port', '65536'],
  ];
  for (const result of await Promise.all(cases.map((args) => inspect(args))))
    expect(result).toMatchObject({ code: 2, stdout: '', stderr: expect.stringMatching(/PID|--port/) });
});

test('another system says that it needs Linux', async (t) => {
  needs(t, 'windows');
  expect(await inspect([process.pid])).toMatchObject({
    code: 1,
    stderr: expect.stringMatching(/ENOTSUP.*needs Linux/),
  });
});

describe('on Linux', () => {
  beforeEach(needsInspect);

  test("shows a Node program's sockets as getOptions gives them there, and what differs", async () => {
    const { child, nextLine } = startProgram(`
      const server = await sw.tcp().deferAcceptMs(1000).bind('127.0.0.1:0').backlog(42).listen(new net.Server({ pauseOnConnect: true }));
      const client = await sw.tcp().userTimeoutMs(4321).keepAlive().connect(server.address());
      client.write('hello');
      const [accepted] = await once(server, 'connection');
      const udp = await sw.udp().ttl(9).bind('127.0.0.1:0').open();
      const options = sw.getOptions(udp);
      report({
        port: server.address().port,
        clientPort: client.localPort,
        fds: [server, client, accepted].map(sw.descriptorOf),
        udp: { fd: sw.descriptorOf(udp), type: 'udp', local: udp.address(), remote: null,
          options: { ...options, socketCookie: String(options.socketCookie) } },
      });
      await once(process.stdin, 'data');
      report(String((await once(accepted.resume(), 'data'))[0]));
    `);
    const { port, clientPort, fds, udp } = JSON.parse(await nextLine());
    const [json, table, all] = await Promise.all([
      output([child.pid, '--json']),
      output([child.pid, '--port', port]),
      output([child.pid, '--port', udp.local.port, '--all']),
    ]);
    expect(JSON.parse(json)).toEqual({
      pid: child.pid,
      findings: [],
      sockets: expect.arrayContaining([udp]),
    });
    expect(JSON.parse(json).sockets.find(({ fd }) => fd === fds[1])).toMatchObject({
      type: 'tcp',
      remote: { address: '127.0.0.1', family: 'IPv4', port },
      options: { userTimeoutMs: 4321, keepAlive: true },
    });

    expect(table).toContain(`has 3 sockets with port ${port}.`);
    const [listener, client, accepted] = fds.map((fd) =>
      entriesOf(table).find(({ cells }) => cells[0] === `${fd}`),
    );
    const [here, there] = [port, clientPort].map((each) => `127.0.0.1:${each}`);
    expect(listener).toEqual({
      cells: [`${fds[0]}`, 'tcp', 'listen', '0', '42', here, '-'],
      options: 'deferAcceptMs=1000 reuseAddress=true',
    });
    expect(client.cells.slice(5)).toEqual([there, here]);
    expect(client.options).toMatch(/^keepAlive=true userTimeoutMs=4321 set or tuned by the kernel: /);
    expect(accepted.cells.slice(1)).toEqual(['tcp', 'established', '5', '0', here, there]);
    expect(all).toMatch(/\bbroadcast=false\b[^]*\bttl=9\b/);

    child.stdin.write('\n');
    expect(await nextLine()).toBe('"hello"');
  });

  test("shows nginx's options, and nginx goes on serving", async (t) => {
    needs(t, 'nginx');
    const { pid, port, folder, get } = await nginx(
      t,
      'master_process off;',
      'backlog=77 rcvbuf=32k so_keepalive=44:5:6',
    );

    const table = await output([pid, '--port', port]);
    expect(table).toContain(`Process ${pid} (nginx)`);
    expect(entriesOf(table)[0]).toEqual({
      cells: [expect.any(String), 'tcp', 'listen', '0', '77', `127.0.0.1:${port}`, '-'],
      options:
        'keepAlive=true keepAliveIdleMs=44000 keepAliveIntervalMs=5000 keepAliveProbes=6 receiveBufferSize=65536 reuseAddress=true',
    });
    expect(await get()).toBe('ok');
    expect(readFileSync(join(folder, 'errors'), 'utf8')).toBe('');
  });

  test("shows Python's options, and leaves its flags, its data and its pending errors as they were", async () => {
    const { pid, ready, finish } = await python(
      `
listener = create_server(('127.0.0.1', 0))
reset = create_connection(listener.getsockname())
reset.setsockopt(IPPROTO_TCP, TCP_USER_TIMEOUT, 1234)
reset.setsockopt(IPPROTO_TCP, TCP_CONGESTION, b'reno')
peer = listener.accept()[0]
peer.setsockopt(SOL_SOCKET, SO_LINGER, struct.pack('ii', 1, 0))
peer.close()
select.select([reset], [], [])
left, right = socketpair(AF_UNIX, SOCK_DGRAM)
left.send(b'waiting')
left.setblocking(False)
left.set_inheritable(True)
others = [socket(AF_NETLINK, SOCK_RAW), socket(AF_UNIX, SOCK_SEQPACKET), socket()]
flags = lambda: [[fcntl.fcntl(each, command) for command in (fcntl.F_GETFL, fcntl.F_GETFD)] for each in (listener, reset, left, right)]
ready = {'flags': flags(), 'fd': reset.fileno(), 'port': listener.getsockname()[1], 'netlink': others[0].fileno()}`,
      { afterwards: 'report([flags(), reset.getsockopt(SOL_SOCKET, SO_ERROR), right.recv(9).decode()])' },
    );
    const [sockets, table] = await Promise.all([socketsOf(pid), output([pid])]);
    expect(sockets.find(({ fd }) => fd === ready.fd)).toMatchObject({
      remote: { port: ready.port },
      options: { userTimeoutMs: 1234, congestion: 'reno', tcpInfo: { state: 'closed' } },
    });
    expect(sockets.find(({ fd }) => fd === ready.netlink)).toMatchObject({
      type: 'other',
      local: null,
      remote: null,
    });
    expect(entriesOf(table).map(({ cells }) => Number(cells[0]))).toEqual(sockets.map(({ fd }) => fd));
    expect(table).toContain('no new socket of this kind to compare with');
    const ECONNRESET = 104;
    expect(await finish()).toEqual([ready.flags, ECONNRESET, 'waiting']);
  });

  test('finds a connection by its port while the handshake is unanswered', async () => {
    const { pid, ready } = await python(`
listener = create_server(('127.0.0.1', 0), backlog=0)
first = create_connection(listener.getsockname())
select.select([listener], [], [])
second = socket()
second.setblocking(False)
second.connect_ex(listener.getsockname())
ready = listener.getsockname()[1]`);
    const states = (await socketsOf(pid, '--port', ready)).map(({ options }) => options.tcpInfo.state);
    expect(states).toEqual(['listen', 'established', 'syn-sent']);
  });

  test('prints names and paths as text', async () => {
    const folder = temporaryFolder();
    const names = [`${folder}/a\u001b[2J\nb`, `\0${folder}\u009b2J\u202e\u007f`];
    const { pid } = await python(`
open('/proc/self/comm', 'w').write('\\x1b[2J\\nname')
named = [socket(AF_UNIX) for _ in range(2)]
for each, name in zip(named, json.loads(bytes.fromhex('${Buffer.from(JSON.stringify(names)).toString('hex')}'))): each.bind(name.encode())`);
    const [table, json] = await Promise.all([output([pid]), output([pid, '--json'])]);
    for (const text of [table, json]) expect(text.replaceAll('\n', '')).not.toMatch(/\p{C}/u);
    for (const shown of ["('\\x1B[2J\\nname')", "/a\\x1B[2J\\nb'", `'@${folder}\\x9B2J\\u202e\\x7F'`])
      expect(table).toContain(shown);
    expect(JSON.parse(json).sockets.map(({ local }) => local)).toEqual(expect.arrayContaining(names));
  });

  test('passes over sockets that close, or give their numbers to files, while it looks', async (t) => {
    needs(t, 'strace');
    const { pid, ready } = await python(`
kept = create_server(('127.0.0.1', 0))
def churn():
  for _ in range(5000):
    for make in (socket, lambda: open('/dev/null'), lambda: open('/dev/null', opener=lambda path, _: os.open(path, os.O_PATH))):
      made = [make() for _ in range(30)]
      select.select([], [], [], 0.001)
      for each in made: each.close()
    made = [socket() for _ in range(60)]
    select.select([], [], [], 0.005)
    for each in made: each.close()
threading.Thread(target=churn, daemon=True).start()
ready = kept.fileno()`);
    const slowly = tampering('pidfd_getfd', 'delay_enter=2000');
    for (const json of await Promise.all([1, 2, 3].map(() => output([pid, '--json'], slowly)))) {
      const { sockets } = JSON.parse(json);
      expect(sockets.map(({ fd }) => fd)).toContain(ready);
      expect(sockets.filter(({ type }) => type !== 'tcp' && type !== 'unix')).toEqual([]);
    }
  });

  test('holds one duplicate at a time, and only reads it', async (t) => {
    needs(t, 'strace');
    const { pid } = await python("many = [create_server(('127.0.0.1', 0)) for _ in range(20)]");
    const log = join(temporaryFolder(), 'trace');
    await output(
      [pid],
      ['strace', '-qq', '-o', log, '-e', 'trace=%network,pidfd_getfd,close,fcntl,ioctl,read,write'],
    );
    const spans = [...readFileSync(log, 'utf8').matchAll(/^pidfd_getfd\(.*= (\d+)\n([^]*?)^close\(\1\)/gm)];
    expect(spans.length).toBeGreaterThanOrEqual(20);
    for (const [, fd, calls] of spans) {
      expect(calls).not.toMatch(/pidfd_getfd|SO_ERROR/);
      const onIt = calls.split('\n').filter((line) => line.includes(`(${fd}, `));
      expect(
        onIt.filter(
          (line) => !/^(getsockopt|getsockname|getpeername)|^ioctl.*(FIONREAD|SIOCINQ|OUTQ)/.test(line),
        ),
      ).toEqual([]);
    }
  });

  test("compares with the defaults of the process's own network namespace, or says that it cannot", async (t) => {
    needs(t, 'netns', 'ipv6', 'setpriv');
    const { pid, ready } = await python(
      `
os.system('ip link add far type veth && ip link set far up && ip address add fe80::1/64 dev far nodad')
open('/proc/sys/net/ipv4/tcp_keepalive_time', 'w').write('123')
listener = create_server(('fe80::1', 80, 0, if_nametoindex('far')), family=AF_INET6)
ready = if_nametoindex('far')`,
      { prefix: UNSHARE },
    );
    const [joined, outside] = await Promise.all([
      output([pid, '--port', 80]),
      output([pid, '--port', 80], ['setpriv', '--bounding-set=-sys_admin', '--inh-caps=-sys_admin']),
    ]);
    expect(entriesOf(joined)).toEqual([
      {
        cells: expect.arrayContaining(['[fe80::1%far]:80']),
        options: expect.not.stringContaining('keepAliveIdleMs'),
      },
    ]);
    expect(joined).not.toContain('namespace');
    expect(entriesOf(outside)).toEqual([
      {
        cells: expect.arrayContaining([`[fe80::1%${ready}]:80`]),
        options: expect.stringContaining('keepAliveIdleMs=123000'),
      },
    ]);
    expect(outside).toContain('another network namespace');
  });

  test('says so when the process has ended, or the number is a thread', async () => {
    const ended = start(['true']).child;
    await once(ended, 'close');
    const { child, nextLine } = startProgram('report(0); process.stdin.resume();');
    await nextLine();
    const thread = readdirSync(`/proc/${child.pid}/task`).find((id) => id !== `${child.pid}`);
    const fails = (pattern) => ({ code: 1, stdout: '', stderr: expect.stringMatching(pattern) });
    expect(await Promise.all([inspect([ended.pid]), inspect([thread])])).toMatchObject([
      fails(`there is no process ${ended.pid}`),
      fails(`${thread} is the id of a thread`),
    ]);
  });

  test('reads a process whose main thread has exited, or says which kernel can', async () => {
    const { pid, ready } = await python(
      `
import ctypes
listener = create_server(('127.0.0.1', 0))
threading.Thread(target=threading.Event().wait).start()
report(listener.getsockname()[1])
ctypes.CDLL(None).pthread_exit(None)`,
    );
    await until(() => /^State:\s+Z/m.test(readFileSync(`/proc/${pid}/status`, 'utf8')));
    const canRead = release().localeCompare('6.9', 'en', { numeric: true }) >= 0;
    expect(await inspect([pid, '--port', ready])).toMatchObject(
      canRead
        ? { code: 0, stdout: expect.stringContaining(`has 1 socket with port ${ready}`) }
        : { code: 1, stderr: expect.stringMatching(/main thread.*Linux 6\.9/) },
    );
  });

  test('keeps the columns narrow beside a long path, which stays whole', async () => {
    const path = join(temporaryFolder(), 'a long name $& '.repeat(4) + 'end');
    const { pid } = await python(`
named = socket(AF_UNIX)
named.bind('${path}')
listener = create_server(('127.0.0.1', 0))`);
    const table = await output([pid]);
    expect(table).toContain(`  ${path}  `);
    expect(table).toMatch(/ 127\.0\.0\.1:\d+ {2}-\n/);
  });

  test('says what would grant the right to trace, and which kernel it needs', async (t) => {
    needs(t, 'setpriv', 'strace');
    const { pid } = await python('listener = socket()');
    const [denied, old] = await Promise.all([
      inspect([pid], ['setpriv', '--bounding-set=-sys_ptrace', '--inh-caps=-sys_ptrace']),
      inspect([pid], tampering('pidfd_getfd', 'error=ENOSYS')),
    ]);
    expect(denied).toMatchObject({
      code: 1,
      stdout: '',
      stderr: expect.stringMatching(`right to trace process ${pid}; run it as root with CAP_SYS_PTRACE`),
    });
    expect(old).toMatchObject({ code: 1, stderr: expect.stringMatching(/ENOTSUP.*Linux 5\.6/) });
  });
});
