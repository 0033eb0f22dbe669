// `sockwright inspect --children`.
import { beforeEach, expect, test } from 'vitest';
import { needs } from '../support/needs.js';
import { CLI, start } from '../support/programs.js';
import { inspect, needsInspect, output, python } from './support.js';

beforeEach(needsInspect);

/** `child(work)` forks a process that lives until its parent's input closes, and gives what `work` returned there. */
const FORKING = `
def child(work):
  reader, writer = os.pipe()
  if os.fork() == 0:
    os.write(writer, json.dumps([os.getpid(), work()]).encode())
    sys.stdin.read()
    os._exit(0)
  return json.loads(os.read(reader, 999))
kept = []
def listen(**options):
  kept.append(create_server(('127.0.0.1', 0), **options))
  return kept[-1].getsockname()[1]
`;

test('covers the descendants, gives each socket its pid, and judges a shared socket once', async () => {
  const { pid, ready } = await python(`${FORKING}
shared = listen(backlog=0)
kept.append(create_connection(('127.0.0.1', shared)))
if (ended := os.fork()) == 0: os._exit(0)
os.waitid(os.P_PID, ended, os.WEXITED | os.WNOWAIT)
ready = [shared, child(lambda: child(lambda: listen()))]`);
  const [shared, [child, [grandchild, own]]] = ready;
  const [all, alone, allText, aloneText] = await Promise.all(
    [['--children', '--json'], ['--json'], ['--children'], []].map((flags) => output([pid, ...flags])),
  );
  const { sockets, findings } = JSON.parse(all);
  const holdersOf = (port) =>
    sockets
      .filter(({ local, options }) => options.acceptQueue && local.port === port)
      .map((each) => each.pid);
  expect([holdersOf(shared), holdersOf(own)]).toEqual([[pid, child, grandchild], [grandchild]]);
  expect(findings).toMatchObject([{ code: 'accept-queue-overflow', pid }]);
  expect(allText.match(/(?<=^Process )\d+/gm).map(Number)).toEqual([pid, child, grandchild]);
  expect(allText).not.toContain('--children');

  expect(JSON.parse(alone).children).toEqual([child]);
  expect(JSON.parse(alone).sockets.filter((socket) => 'pid' in socket)).toEqual([]);
  expect(aloneText).toContain('It has 1 child, whose sockets --children would show too.');
});

test('does not count itself as a child of the shell that runs it', async () => {
  const { stdout } = await start(['sh', '-c', '"$0" "$1" inspect $$; true', process.execPath, CLI]).ended;
  expect(stdout).toMatch(/^Process /);
  expect(stdout).not.toContain('--children');
});

test('compares each process with the defaults of its own network namespace', async (t) => {
  needs(t, 'netns');
  const { pid } = await python(`${FORKING}
import ctypes
def apart(seconds):
  assert ctypes.CDLL(None).unshare(0x40000000) == 0
  with open('/proc/sys/net/ipv4/tcp_keepalive_time', 'w') as file: file.write(seconds)
  kept.append(create_server(('', 80)))
child(lambda: apart('123'))
child(lambda: apart('456'))
listen()`);
  const text = await output([pid, '--children']);
  expect(text.match(/ listen /g)).toHaveLength(3);
  expect(text).not.toContain('keepAliveIdleMs');
});

test('shows the others and exits with 1 if it may not read a descendant', async (t) => {
  needs(t, 'setpriv');
  const withoutTracing = ['setpriv', '--bounding-set=-sys_ptrace', '--inh-caps=-sys_ptrace'];
  const { pid, ready } = await python(
    `${FORKING}
import ctypes
PR_SET_PTRACER, ANYONE = 0x59616d61, ctypes.c_long(-1)
ctypes.CDLL(None).prctl(PR_SET_PTRACER, ANYONE, 0, 0, 0)
ready = child(lambda: os.setuid(65534))[0]`,
    { prefix: withoutTracing },
  );
  expect(await inspect([pid, '--children'], withoutTracing)).toMatchObject({
    code: 1,
    stdout: expect.stringContaining(`Process ${pid} `),
    stderr: expect.stringContaining(`right to trace process ${ready}`),
  });
});
