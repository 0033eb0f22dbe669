/** Prints a `Measured` as JSON. Sending and receiving take turns, so that each one's CPU time is its own. */
import dgram from 'node:dgram';
import { once } from 'node:events';
import { receiveBatches, sendBatch, udp } from 'sockwright';

/** Nanoseconds for each datagram, round by round. */
export type Samples = Record<'sockwright' | 'dgram', number[]>;
export type Measured = Record<'receive' | 'receiveInfo' | 'send' | 'sendMixed', Samples>;

/** As many as the default receive buffer holds with room to spare, so that none is dropped. */
const BURST = 192;
const BURSTS = 200;
const WARM_UP_ROUNDS = 2;
const ROUNDS = 9;
const HOST = '127.0.0.1';

const equal = Array.from({ length: BURST }, () => Buffer.alloc(64));
/** Sizes that keep growing, which segmentation offload cannot bundle. */
const mixed = Array.from({ length: BURST }, (_, index) => Buffer.alloc(32 + (index % 64)));

async function cpuNs(work: () => Promise<void>): Promise<number> {
  const before = process.cpuUsage();
  await work();
  const { user, system } = process.cpuUsage(before);
  return (user + system) * 1000;
}

const owned = await udp().bind(`${HOST}:0`).create();
const informed = await udp().receivePacketInfo().bind(`${HOST}:0`).create();
const ownedSender = await udp().bind(`${HOST}:0`).create();
const [node, nodeSender] = [dgram.createSocket('udp4'), dgram.createSocket('udp4')];
for (const socket of [node, nodeSender]) await once(socket.bind(0, HOST), 'listening');
const [plainBatches, informedBatches] = [receiveBatches(owned), receiveBatches(informed)];
let checksum = 0;

async function receiveWithBatches(batches = plainBatches): Promise<void> {
  for (let count = 0; count < BURST;) {
    const batch = (await batches.next()).value ?? [];
    for (const { data, from } of batch) checksum += data.length + from.port;
    count += batch.length;
  }
}

function receiveWithDgram(): Promise<void> {
  return new Promise((resolve) => {
    let count = 0;
    node.on('message', (data, from) => {
      checksum += data.length + from.port;
      if (++count === BURST) resolve(void node.removeAllListeners('message'));
    });
  });
}

function sendWithBatch(payloads: readonly Buffer[], port: number): Promise<void> {
  const to = { host: HOST, port };
  return sendBatch(
    ownedSender,
    payloads.map((data) => ({ data, to })),
  );
}

function sendWithDgram(payloads: readonly Buffer[], port: number): Promise<void> {
  return new Promise((resolve) => {
    // Only the last gets a callback, which is the cheapest way to use dgram.
    for (const data of payloads)
      nodeSender.send(data, port, HOST, data === payloads.at(-1) ? () => resolve() : undefined);
  });
}

const ownedPort = owned.localAddress().port;

async function receiving(port: number, receive: () => Promise<void>): Promise<number> {
  // dgram would read, uncounted, in any turn of the event loop that sendBatch gave it. These sends give it none.
  await new Promise<void>((resolve) => {
    for (const data of equal) nodeSender.send(data, port, HOST);
    process.nextTick(resolve);
  });
  return cpuNs(receive);
}

async function sending(send: typeof sendWithBatch, payloads: readonly Buffer[]): Promise<number> {
  const ns = await cpuNs(() => send(payloads, ownedPort));
  await receiveWithBatches();
  return ns;
}

async function compare(bursts: Record<keyof Samples, () => Promise<number>>): Promise<Samples> {
  const samples: Samples = { sockwright: [], dgram: [] };
  for (let round = -WARM_UP_ROUNDS; round < ROUNDS; round++) {
    for (const name of ['sockwright', 'dgram'] as const) {
      let ns = 0;
      for (let burst = 0; burst < BURSTS; burst++) ns += await bursts[name]();
      if (round >= 0) samples[name].push(ns / (BURSTS * BURST));
    }
  }
  return samples;
}

const compareSending = (payloads: readonly Buffer[]): Promise<Samples> =>
  compare({
    sockwright: () => sending(sendWithBatch, payloads),
    dgram: () => sending(sendWithDgram, payloads),
  });

const measured: Measured = {
  receive: await compare({
    sockwright: () => receiving(ownedPort, receiveWithBatches),
    dgram: () => receiving(node.address().port, receiveWithDgram),
  }),
  receiveInfo: await compare({
    sockwright: () => receiving(informed.localAddress().port, () => receiveWithBatches(informedBatches)),
    dgram: () => receiving(node.address().port, receiveWithDgram),
  }),
  send: await compareSending(equal),
  sendMixed: await compareSending(mixed),
};
if (checksum === 0) throw new Error('Nothing was received');
console.log(JSON.stringify(measured));
for (const socket of [owned, informed, ownedSender, node, nodeSender]) socket.close();
