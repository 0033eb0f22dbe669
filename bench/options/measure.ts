/** Times one int option on one connected `net.Socket`, by each means in turn. */
import { execFileSync } from 'node:child_process';
import { once } from 'node:events';
import { createRequire } from 'node:module';
import { type AddressInfo, connect, createServer, type Socket } from 'node:net';
import { GCProfiler, getHeapStatistics } from 'node:v8';
import koffi from 'koffi';
import { constants, descriptorOf, getOption, getOptions, setOption, setOptions } from 'sockwright';

export interface Measured {
  readonly sockwright: number[];
  readonly sockopt: number[];
  readonly bareKoffi: number[];
  readonly c: number[];
  readonly threadedC: number[];
  readonly bytesPerCall: number;
}

interface Addon {
  getsockopt(socket: Socket, level: number, option: number): number;
  setsockopt(socket: Socket, level: number, option: number, value: number): void;
}

type Loop = () => void;

const ROUNDS = 61;
const CALLS = 40_000;

const [cLoop, addonPath] = process.argv.slice(2) as [string, string];
const addon = createRequire(addonPath)(addonPath) as Addon;
const { IPPROTO_TCP, TCP_KEEPCNT } = constants;

const server = createServer().listen(0, '127.0.0.1');
await once(server, 'listening');
const socket = connect((server.address() as AddressInfo).port, '127.0.0.1');
await once(socket, 'connect');

// A real program uses several options on several targets, which leaves V8 less to specialise on.
for (let i = 0; i < 200; i++) {
  for (const target of [socket, server]) {
    getOptions(target);
    setOptions(target, { noDelay: true, keepAlive: true, ttl: 64, keepAliveIdleMs: 60_000, lingerMs: null });
  }
}

function nanosecondsPerCall(loop: Loop): number {
  const start = process.hrtime.bigint();
  loop();
  return Number(process.hrtime.bigint() - start) / CALLS;
}

/** The heap's growth, plus whatever was collected meanwhile. */
function bytesPerCall(loop: Loop): number {
  const profiler = new GCProfiler();
  profiler.start();
  const before = getHeapStatistics().used_heap_size;
  for (let i = 0; i < 10; i++) loop();
  let bytes = getHeapStatistics().used_heap_size - before;
  for (const { beforeGC, afterGC } of profiler.stop().statistics) {
    bytes += beforeGC.heapStatistics.usedHeapSize - afterGC.heapStatistics.usedHeapSize;
  }
  return bytes / (10 * CALLS);
}

function timeC(call: string, threads: number): number {
  const stdio = ['ignore', 'pipe', 'inherit', descriptorOf(socket)] as const;
  return Number(execFileSync(cLoop, [call, `${CALLS}`, `${threads}`], { stdio: [...stdio] }));
}

function measure(call: 'get' | 'set', ours: Loop, theirs: Loop, bare: Loop): Measured {
  const times = {
    sockwright: [] as number[],
    sockopt: [] as number[],
    bareKoffi: [] as number[],
    c: [] as number[],
    threadedC: [] as number[],
  };
  for (const warmUp of [ours, theirs, bare, ours, theirs, bare]) warmUp();
  for (let round = 0; round < ROUNDS; round++) {
    times.sockwright.push(nanosecondsPerCall(ours));
    times.sockopt.push(nanosecondsPerCall(theirs));
    times.bareKoffi.push(nanosecondsPerCall(bare));
    times.c.push(timeC(call, 1));
    times.threadedC.push(timeC(call, 2));
  }
  return { ...times, bytesPerCall: bytesPerCall(ours) };
}

const libc = koffi.load(null);
const bareGet = libc.func('int getsockopt(int, int, int, uintptr_t, uintptr_t)');
const bareSet = libc.func('int setsockopt(int, int, int, uintptr_t, int)');
const valueAndLength = new Int32Array(new ArrayBuffer(8)).fill(4);
const [fd, valueAddress] = [descriptorOf(socket), Number(koffi.address(valueAndLength))];
const lengthAddress = valueAddress + 4;

const get = measure(
  'get',
  () => {
    for (let i = 0; i < CALLS; i++) getOption(socket, 'keepAliveProbes');
  },
  () => {
    for (let i = 0; i < CALLS; i++) addon.getsockopt(socket, IPPROTO_TCP, TCP_KEEPCNT);
  },
  () => {
    for (let i = 0; i < CALLS; i++) bareGet(fd, IPPROTO_TCP, TCP_KEEPCNT, valueAddress, lengthAddress);
  },
);
const set = measure(
  'set',
  () => {
    for (let i = 0; i < CALLS; i++) setOption(socket, 'keepAliveProbes', 3 + (i & 1));
  },
  () => {
    for (let i = 0; i < CALLS; i++) addon.setsockopt(socket, IPPROTO_TCP, TCP_KEEPCNT, 3 + (i & 1));
  },
  () => {
    for (let i = 0; i < CALLS; i++) {
      valueAndLength[0] = 3 + (i & 1);
      bareSet(fd, IPPROTO_TCP, TCP_KEEPCNT, valueAddress, 4);
    }
  },
);
process.stdout.write(JSON.stringify({ get, set }), () => process.exit());
