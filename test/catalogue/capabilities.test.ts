import { release } from 'node:os';
import { capabilities, supports } from 'sockwright';
import { expect, test } from 'vitest';
import { platformFor } from '../../platforms/index.js';
import { disagreements } from '../../scripts/headers/compare.js';
import { OPTION_NAMES } from '../../platforms/catalogue/index.js';
import { EMULATOR, emulatorLacks, needs, SYSTEM } from '../support/needs.js';
import { runProgram, tampering } from '../support/programs.js';
import { descriptorCount, failureOf } from '../support/sockets.js';
import { inNamespace } from './namespace.js';

const POSIX = ['waiting', 'prepare', 'supervisor', 'unixSockets', 'descriptorPassing'];
const FEATURES = {
  linux: [
    'balancing',
    'steering',
    ...POSIX,
    'splice',
    'batches',
    'ipv6',
    'filters',
    'multipath',
    'namespaces',
    'errorQueue',
    'inspect',
  ],
  darwin: [...POSIX, 'ipv6'],
  freebsd: ['balancing', ...POSIX, 'ipv6'],
  win32: ['waiting', 'prepare', 'supervisor', 'ipv6'],
};

/** Runs a program for which the kernel fails these system calls, as an older one or a sandbox would. */
const failing = (calls, error) => ({ prefix: tampering(calls, `error=${error}`) });

test('names the system, and agrees with supports on every option and feature', () => {
  const { options, features, ...system } = capabilities();
  expect(system).toEqual({
    platform: process.platform,
    arch: process.arch,
    kernel: release(),
    simulated: process.env.SOCKWRIGHT_SIMULATE || undefined,
    runtime: `node ${process.versions.node}`,
  });
  expect(Object.keys(options)).toEqual(OPTION_NAMES.toSorted());
  expect(Object.keys(features)).toEqual(FEATURES.linux);
  for (const [name, capability] of Object.entries({ ...options, ...features })) {
    expect(capability.supported, name).toBe(supports(name));
    if (!capability.supported) expect(capability.reason, name).toEqual(expect.any(String));
  }
  const expected = FEATURES[SYSTEM].filter((name) => EMULATOR !== 'qemu' || name !== 'steering');
  expect(Object.keys(features).filter((name) => features[name].reason === undefined)).toEqual(expected);
});

test('leaves no descriptor open', (t) => {
  needs(t, 'linux');
  const before = descriptorCount();
  capabilities();
  expect(descriptorCount()).toBe(before);
});

test('an unknown name is refused, with the nearest', async () => {
  expect(await failureOf(() => supports('stearing'))).toMatchObject({
    code: 'ERR_INVALID_ARG_VALUE',
    message: expect.stringContaining("did you mean 'steering'"),
  });
  for (const name of ['constructor', '']) expect(() => supports(name)).toThrow(/Unknown/);
  expect(await failureOf(() => supports())).toMatchObject({ code: 'ERR_INVALID_ARG_TYPE' });
});

test('a privilege that is lacking is a reason, and the option is still supported', async (t) => {
  needs(t, 'linux');
  emulatorLacks(t, 'qemu', 'SO_MARK and IP_TRANSPARENT');
  const { options } = await runProgram('report(sw.capabilities())', { ordinaryUser: true });
  for (const name of ['mark', 'transparent', 'forceSendBufferSize', 'headerIncluded'])
    expect(options[name]).toEqual({ supported: true, reason: expect.stringMatching(/CAP_NET_(ADMIN|RAW)/) });
  expect(options.noDelay).toStrictEqual({ supported: true });
});

test('a sysctl in the way is a reason for as long as it is', async (t) => {
  needs(t, 'fastOpenConnect');
  const seen = await inNamespace(
    t,
    `
    report([0, 1, 3].map((value) => {
      fs.writeFileSync('/proc/sys/net/ipv4/tcp_fastopen', String(value));
      const { fastOpen, fastOpenConnect } = sw.capabilities().options;
      assert(sw.supports('fastOpenConnect'));
      return [fastOpen, fastOpenConnect];
    }));
  `,
  );
  const [open, blocked] = [
    { supported: true },
    { supported: true, reason: expect.stringContaining('net.ipv4.tcp_fastopen') },
  ];
  expect(seen).toEqual([
    [blocked, blocked],
    [blocked, open],
    [open, open],
  ]);
});

test('an option that the kernel does not know is unsupported, skipped by optional, and ENOTSUP', async (t) => {
  needs(t, 'strace', 'localPortRange', 'steering');
  emulatorLacks(t, 'qemu', 'system calls that strace can tell from its own');
  const seen = await runProgram(
    `
    const socket = sw.OwnedSocket.create({ family: 'ipv4', type: 'stream' });
    const { options, features } = sw.capabilities();
    report({
      supports: [sw.supports('localPortRange'), sw.supports('steering')],
      optional: sw.optional({ localPortRange: null }),
      built: await failure(async () => (await sw.tcp().optional({ localPortRange: null }).create()).close()),
      set: await failure(() => sw.setOption(socket, 'localPortRange', null)),
      reasons: [options.localPortRange.reason, features.steering.reason],
    });
  `,
    failing('setsockopt', 'ENOPROTOOPT'),
  );
  expect(seen).toMatchObject({
    supports: [false, false],
    optional: { options: {}, skipped: ['localPortRange'] },
    built: null,
    set: { code: 'ENOTSUP', option: 'localPortRange' },
    reasons: Array(2).fill(expect.stringContaining('this kernel')),
  });
});

test('splice and batches are really tried', async (t) => {
  needs(t, 'strace', 'splice', 'batches');
  emulatorLacks(t, 'qemu', 'system calls that strace can tell from its own');
  const { features } = await runProgram('report(sw.capabilities())', failing('splice,sendmmsg', 'ENOSYS'));
  expect([features.splice, features.batches, features.unixSockets].map(({ supported }) => supported)).toEqual(
    [false, false, true],
  );
});

test('with no descriptor to try with, an option counts as supported and the report says so', async (t) => {
  needs(t, 'strace');
  emulatorLacks(t, 'qemu', 'system calls that strace can tell from its own');
  const program = 'report([sw.optional({ noDelay: true }).skipped, sw.capabilities().options.noDelay])';
  expect(await runProgram(program, failing('socket', 'EMFILE'))).toEqual([
    [],
    { supported: true, reason: expect.stringMatching(/could not be tried.*EMFILE/) },
  ]);
});

test('on a system without tables, nothing is supported and each has a reason', async () => {
  const pretend = 'data:text/javascript,Object.defineProperty(process,"arch",{value:"mips"})';
  const { arch, options, features } = await runProgram('report(sw.capabilities())', {
    nodeArgs: ['--import', pretend],
  });
  expect(arch).toBe('mips');
  for (const capability of Object.values({ ...options, ...features }))
    expect(capability).toEqual({ supported: false, reason: expect.stringContaining('mips') });
});

test('every system builds every binding on every architecture', () => {
  const targets = {
    linux: ['x64', 'arm64', 'arm', 'ppc64', 'riscv64'],
    darwin: ['x64', 'arm64'],
    freebsd: ['x64', 'arm64'],
    win32: ['x64', 'arm64'],
  };
  for (const [system, architectures] of Object.entries(targets)) {
    const [first, ...others] = architectures.map((arch) =>
      OPTION_NAMES.filter(platformFor(system, arch).binding),
    );
    expect(first.length).toBeGreaterThan(30);
    for (const other of others) expect(other).toEqual(first);
  }
});

test("the check of musl's headers passes a narrower field, and nothing else", () => {
  const tables = (SO_X, length) => ({
    options: { SO_X },
    numbers: {},
    errno: {},
    structs: { header: { size: 16, fields: { length, flags: [8, 4] } } },
  });
  expect(disagreements(tables(1, [0, 8]), tables(1, [0, 4]))).toEqual([]);
  expect(disagreements(tables(1, [0, 8]), tables(2, [4, 4]))).toEqual(['SO_X', 'header.length']);
  expect(disagreements(tables(1, [0, 4]), tables(1, [0, 8]))).toEqual(['header.length']);
});
