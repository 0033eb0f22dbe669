/** Passes a connection to a child process again and again, and prints a `Measured` as JSON. */
import { fork } from 'node:child_process';
import { once } from 'node:events';
import net from 'node:net';
import { fileURLToPath } from 'node:url';
import { OwnedSocket, receiveDescriptors, sendDescriptors, socketPair } from 'sockwright';

/** Nanoseconds of both processes for each descriptor, round by round. */
export type Measured = Record<'sockwright' | 'childSend', number[]>;

const PASSES = 4000;
// Both processes are still compiling and growing their heaps for the first tens of thousands.
const WARM_UP_ROUNDS = 15;
const ROUNDS = 15;
const CHANNEL_FD = 4;
const BYTE = Buffer.from('x');

function cpuNs(): number {
  const { user, system } = process.cpuUsage();
  return (user + system) * 1000;
}

/** The child closes each socket that it gets, and reports its CPU time after each round. */
async function receive(): Promise<void> {
  let count = 0;
  const onClosed = (): void => void (++count % PASSES === 0 && process.send?.(cpuNs()));
  process.on('message', (_, socket) => {
    (socket as net.Socket).destroy();
    onClosed();
  });
  const channel = OwnedSocket.adopt(CHANNEL_FD);
  for (;;) {
    const { sockets, data } = await receiveDescriptors(channel);
    if (data.length === 0) return;
    for (const socket of sockets) {
      socket.close();
      onClosed();
    }
  }
}

async function send(): Promise<Measured> {
  const server = net.createServer();
  await once(server.listen(0, '127.0.0.1'), 'listening');
  const connection = net.connect((server.address() as net.AddressInfo).port, '127.0.0.1');
  await once(connection, 'connect');
  const [channel, theirs] = socketPair();
  const child = fork(fileURLToPath(import.meta.url), {
    stdio: ['ignore', 'ignore', 'inherit', 'ipc', theirs.fd],
  });
  theirs.close();

  const ways: Record<keyof Measured, () => Promise<unknown>> = {
    sockwright: () => sendDescriptors(channel, [connection], BYTE),
    childSend: () => new Promise((resolve) => child.send('x', connection, { keepOpen: true }, resolve)),
  };
  const measured: Measured = { sockwright: [], childSend: [] };
  let before = 0;
  for (let round = -WARM_UP_ROUNDS; round < ROUNDS; round++) {
    for (const name of ['sockwright', 'childSend'] as const) {
      const reported = once(child, 'message');
      for (let pass = 0; pass < PASSES; pass++) await ways[name]();
      const after = ((await reported)[0] as number) + cpuNs();
      if (round >= 0) measured[name].push((after - before) / PASSES);
      before = after;
    }
  }
  channel.close();
  child.disconnect();
  connection.destroy();
  server.close();
  return measured;
}

if (process.send) await receive();
else console.log(JSON.stringify(await send()));
