// A TCP load balancer with least connections, failover, health checks and the kernel's statistics.
//   node examples/tcp-balancer.mjs :8080 127.0.0.1:9001 127.0.0.1:9002
import { setTimeout as sleep } from 'node:timers/promises';
import { getOption, OwnedSocket, relay, setOption, supports, tcp } from 'sockwright';

const CHECK_EVERY_MS = Number(process.env.CHECK_EVERY_MS ?? 2000);
const [listenOn, ...addresses] = process.argv.slice(2);
if (addresses.length === 0) throw new Error('Usage: tcp-balancer.mjs ADDRESS BACKEND...');
const backends = addresses.map((address) => ({ address, isUp: true, open: new Set(), served: 0 }));
const byLoad = (a, b) => a.open.size - b.open.size || a.served - b.served;

async function serve(client) {
  for (const backend of backends.filter(({ isUp }) => isUp).sort(byLoad)) {
    let upstream, relaying;
    try {
      upstream = OwnedSocket.create({ family: backend.address[0] === '[' ? 'ipv6' : 'ipv4', type: 'stream' });
      setOption(upstream, 'noDelay', true);
      backend.open.add(upstream);
      backend.served++;
      // The client is not read until this succeeds, so the next backend can still have all its bytes.
      await upstream.connect(backend.address, { timeoutMs: 5000 });
      await (relaying = relay(client, upstream, { idleTimeoutMs: 60_000 }));
    } catch (error) {
      console.error(error.message);
    }
    backend.open.delete(upstream);
    upstream?.close();
    if (relaying) return client.close();
  }
  console.error('no backend is up');
  client.close();
}

async function watch(backend) {
  for (;;) {
    await sleep(CHECK_EVERY_MS);
    const { address, isUp, open, served } = backend;
    const infos = supports('tcpInfo') ? [...open].map((socket) => getOption(socket, 'tcpInfo')) : [];
    const worst = (field) => infos.reduce((most, info) => Math.max(most, info[field] ?? 0), 0);
    const health = { rttUs: worst('rttUs'), retransmits: worst('totalRetransmits') };
    console.log(JSON.stringify({ address, isUp, open: open.size, served, ...health }));
    const probe = await tcp()
      .connect(backend.address, { timeoutMs: 1000 })
      .catch(() => undefined);
    backend.isUp = probe?.destroy() !== undefined;
  }
}

const listener = (await tcp().reuseAddress().noDelay().bind(listenOn).create()).listen();
console.log(JSON.stringify({ listening: listener.localAddress() }));
backends.forEach(watch);
// Accepting fails while the process is out of descriptors, and the waiting clients stay queued.
for (;;)
  await listener.accept().then(
    (client) => void serve(client),
    () => sleep(100),
  );
