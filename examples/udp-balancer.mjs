// A UDP load balancer. Each client gets a socket of its own to one backend, so that replies find their way back.
//   node examples/udp-balancer.mjs :5300 127.0.0.1:5301 127.0.0.1:5302
import { OwnedSocket, receiveBatches, sendBatch, udp } from 'sockwright';

const SESSION_TIMEOUT_MS = 30_000;
const MOST_SESSIONS = 1000;
const [listenOn, ...backends] = process.argv.slice(2);
if (backends.length === 0) throw new Error('Usage: udp-balancer.mjs ADDRESS BACKEND...');
const front = await udp().optional({ receivePacketInfo: true }).bind(listenOn).create();
const sessions = new Map();
let turn = 0;

/** Until the backend falls silent or refuses. The client's next datagram then goes to the next backend. */
async function carryReplies(upstream, { from: client, destination }) {
  for await (const batch of receiveBatches(upstream, { timeoutMs: SESSION_TIMEOUT_MS })) {
    // A client of a wildcard socket expects its answer from the address that it asked.
    await sendBatch(
      front,
      batch.map(({ data }) => ({ data, to: client, from: destination })),
    );
  }
}

async function openSession(key, first) {
  if (sessions.size >= MOST_SESSIONS) throw new Error('too many clients');
  const backend = backends[turn++ % backends.length];
  const upstream = OwnedSocket.create({ family: backend[0] === '[' ? 'ipv6' : 'ipv4', type: 'datagram' });
  sessions.set(key, upstream);
  await upstream.connect(backend);
  carryReplies(upstream, first).catch((error) => endSession(key, upstream, error));
  return upstream;
}

function endSession(key, upstream, error) {
  if (sessions.get(key) === upstream) sessions.delete(key);
  upstream?.close();
  if (!['ETIMEDOUT', 'EBADF'].includes(error.code)) console.error(`${key}: ${error.message}`);
}

console.log(JSON.stringify({ listening: front.localAddress() }));
for await (const batch of receiveBatches(front)) {
  const byClient = new Map();
  for (const datagram of batch) {
    const key = `${datagram.from.address} ${datagram.from.port}`;
    if (!byClient.has(key)) byClient.set(key, []);
    byClient.get(key).push(datagram);
  }
  // The sends are awaited, since the next batch reuses this one's memory.
  for (const [key, datagrams] of byClient) {
    try {
      const upstream = sessions.get(key) ?? (await openSession(key, datagrams[0]));
      await sendBatch(
        upstream,
        datagrams.map(({ data }) => data),
      );
    } catch (error) {
      endSession(key, sessions.get(key), error);
    }
  }
}
