// A network namespace with two interfaces, `one` and `two`, each cabled to a neighbour in a namespace of its own.
import { emulatorLacks, needs } from '../support/needs.js';
import { runProgram } from '../support/programs.js';

const SET_UP = `
  const { spawn } = await import('node:child_process');
  const { createInterface } = await import('node:readline');
  const linesOf = (input) => {
    const lines = createInterface({ input })[Symbol.asyncIterator]();
    return async () => (await lines.next()).value ?? assert.fail('The program has ended');
  };
  const launch = (command, args, env) => {
    const child = spawn(command, args, { env: { ...process.env, ...env } });
    process.on('exit', () => child.kill());
    return { child, out: linesOf(child.stdout), err: linesOf(child.stderr) };
  };
  const ip = (commands, ...prefix) => {
    const [command, ...args] = [...prefix, 'ip', '-batch', '-'];
    execFileSync(command, args, { input: commands.join('\\n') + '\\n' });
  };
  const [neighbours, namespaces] = [{}, {}];
  for (const [name, net] of [['one', 1], ['two', 2]]) {
    const holder = launch('unshare', ['-n', 'sh', '-c', 'echo; exec cat']);
    await holder.out();
    const path = namespaces[name] = '/proc/' + holder.child.pid + '/ns/net';
    const addresses = (device, host) => [
      'link set ' + device + ' addrgenmode none',
      'address add 10.0.' + net + '.' + host + '/24 brd + dev ' + device,
      'address add fd00:' + net + '::' + host + '/64 dev ' + device + ' nodad',
      'address add fe80::' + host + '/64 dev ' + device + ' nodad',
      'link set ' + device + ' up',
    ];
    ip(['link add ' + name + ' type veth peer name far netns ' + holder.child.pid, ...addresses(name, 1)]);
    ip(['link set lo up', ...addresses('far', 2), 'route add default dev far'], 'nsenter', '--net=' + path);
    // IPv6 gets its routes only once the kernel has noticed the carrier.
    for (const command of ['ip -6 route show table local dev ' + name, 'nsenter --net=' + path + ' ip -6 route show table local'])
      for (let tries = 0; !execSync(command).includes('ff00::/8'); tries++) assert(tries < 2000, 'No carrier');
    neighbours[name] = (source) => {
      const running = launch('nsenter', ['--net=' + path, process.execPath, '--input-type=module', '-e', source]);
      running.child.stderr.pipe(process.stderr);
      return running;
    };
  }
  /** Resolves, once tcpdump listens, to the way to get the next UDP packet that leaves: its interface, source and destination. */
  const watchLeaving = async () => {
    const tcpdump = launch('tcpdump', ['-nlqt', '--immediate-mode', '-i', 'any', '-Q', 'out', 'udp']);
    while (!(await tcpdump.err()).includes('listening on'));
    return async () => /^(\\S+) +Out IP6? (\\S+)\\.\\d+ > (\\S+)\\.\\d+:/.exec(await tcpdump.out()).slice(1).join(' ');
  };
  const finish = (value) => (report(value), process.exit());
`;

/**
 * `runProgram` there. Link N has 10.0.N.1, fd00:N::1 and fe80::1 at this end, and the same with 2 at the neighbour's `far`. The
 * source also has `neighbours.one(source)`, the path `namespaces.one`,
 * `launch(command, args, env)`, `ip(commands)`, `watchLeaving()` and `finish(value)`.
 */
export function withTwoLinks(t, source) {
  needs(t, 'netns', 'ipv6', 'nsenter');
  if (source.includes('watchLeaving')) needs(t, 'tcpdump', 'root');
  emulatorLacks(t, 'qemu', 'many of the options of IP');
  emulatorLacks(t, 'gvisor', 'interfaces other than loopback');
  return runProgram(`${SET_UP}${source}`, { netns: true });
}
