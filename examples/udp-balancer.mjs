// A UDP load balancer. Each client gets a socket of its own to one backend, so that replies find their way back.
//   node examples/udp-balancer.mjs :5300 127.0.0.1:5301 127.0.0.1:5302
// Put `dist/cli.cjs run` after `node` to run it on every core. With reusePort, a client stays with one worker.
// With SEND_PROXY=1, each datagram to a backend begins with a PROXY protocol header that names its client.
import { proxyHeader, receiveBatches, sendBatch, udp } from 'sockwright';

const SESSION_TIMEOUT_MS = 30_000;
const MOST_SESSIONS = 1000;
const [listenOn, ...backends] = process.argv.slice(2);
if (backends.length === 0) throw new Error('Usage: udp-balancer.mjs ADDRESS BACKEND...');
const front = await udp().optional({ reusePort: true, receivePacketInfo: true }).bind(listenOn).openOwned();
const sessions = new Map();
let turn = 0;

const log = (key, error) => console.error(`${key}: ${error.message}`);

/** Until the backend falls silent or refuses. The client's next datagram then goes to the next backend. */
async function carryReplies(key, upstream, { from: client, replyFrom }) {
  for await (const batch of receiveBatches(upstream, { timeoutMs: SESSION_TIMEOUT_MS })) {
    // A client of a wildcard socket expects its answer from the address that it asked.
    const replies = batch.map(({ data }) => ({ data, to: client, from: replyFrom }));
    await sendBatch(front, replies, { onError: (error) => log(key, error) });
  }
}

async function openSession(key, first) {
  if (sessions.size >= MOST_SESSIONS) throw new Error('too many clients');
  const { from: source, destination = front.localAddress() } = first;
  const header = process.env.SEND_PROXY === '1' && proxyHeader({ source, destination }, { type: 'datagram' });
  const session = { header, upstream: await udp().connectOwned(backends[turn++ % backends.length]) };
  carryReplies(key, session.upstream, first).catch((error) => endSession(key, session, error));
  return sessions.set(key, session).get(key);
}

function endSession(key, session, error) {
  if (sessions.get(key) === session) sessions.delete(key);
  session?.upstream.close();
  if (!['ETIMEDOUT', 'EBADF'].includes(error.code)) log(key, error);
}

console.log(JSON.stringify({ listening: front.localAddress() }));
for await (const batch of receiveBatches(front)) {
  // The sends are awaited, since the next batch reuses this one's memory.
  for (const datagram of batch) {
    const { data, from, destination } = datagram;
    const key = `${from.address} ${from.port} to ${destination?.address}`;
    try {
      const { header, upstream } = sessions.get(key) ?? (await openSession(key, datagram));
      await upstream.send(header ? Buffer.concat([header, data]) : data);
    } catch (error) {
      // A datagram that is too long to pass on says nothing about its backend.
      if (error.code === 'EMSGSIZE') log(key, error);
      else endSession(key, sessions.get(key), error);
    }
  }
}
