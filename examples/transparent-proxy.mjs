// A proxy that its clients do not know of. A firewall rule sends their connections here, and the kernel remembers
// where each was going. Linux only, and it needs CAP_NET_ADMIN for the mark that exempts its own connections:
//   nft 'table ip proxy { chain out { type nat hook output priority -100; meta mark != 1 tcp dport 80 redirect to 8080; }; }'
//   node examples/transparent-proxy.mjs 127.0.0.1:8080
import net from 'node:net';
import { getOption, prepare, relay, tcp } from 'sockwright';

const OWN_MARK = 1;

async function serve(client) {
  const destination = getOption(client, 'originalDestination');
  // Someone dialled the proxy itself, and following that would loop.
  if (!destination) throw new Error('the connection was not redirected');
  const upstream = prepare(new net.Socket(), { mark: OWN_MARK, noDelay: true });
  upstream.connect(destination.port, destination.address);
  const counts = await relay(client, upstream, { idleTimeoutMs: 60_000 });
  console.log(JSON.stringify({ destination, ...counts }));
}

const server = await tcp()
  .noDelay()
  .bind(process.argv[2] ?? '127.0.0.1:8080')
  .listen();
server.on('connection', (client) => {
  serve(client).catch((error) => {
    console.error(error.message);
    client.destroy();
  });
});
console.log(JSON.stringify({ listening: server.address() }));
