// Starts several processes on one port, and draws how the kernel spreads connections between them. It then replaces each
// process under traffic, and counts the requests that fail.
import { fork } from 'node:child_process';
import { once } from 'node:events';
import http from 'node:http';
import { text } from 'node:stream/consumers';
import { fileURLToPath } from 'node:url';
import { drain, supports, tcp } from 'sockwright';

const PROCESSES = 4;
const CONNECTIONS = 400;
const CLIENTS = 8;
const BAR_WIDTH = 50;

async function serve(port) {
  const app = (request, response) => response.end(String(process.pid));
  const server = await tcp()
    .reuseAddress()
    .reusePort()
    .bind(`127.0.0.1:${port}`)
    .backlog(42)
    .listen(http.createServer(app));
  process.send(server.address().port);
  process.once('disconnect', () => drain(server, { timeoutMs: 5000 }));
}

async function startServer(port) {
  const child = fork(fileURLToPath(import.meta.url), ['serve', String(port)]);
  const [boundPort] = await once(child, 'message');
  return { child, port: boundPort };
}

async function askWhoAnswers(port) {
  const [response] = await once(http.get({ host: '127.0.0.1', port, agent: false }), 'response');
  return Number(await text(response));
}

function draw(counts) {
  const most = Math.max(...counts.values());
  for (const [pid, count] of counts) {
    const bar = '█'.repeat(Math.round((count / most) * BAR_WIDTH));
    console.log(`  pid ${String(pid).padEnd(7)} ${bar.padEnd(BAR_WIDTH)} ${String(count).padStart(3)}`);
  }
}

async function replaceUnderTraffic(children, port) {
  let [sent, lost, isOver] = [0, 0, false];
  const clients = Array.from({ length: CLIENTS }, async () => {
    for (; !isOver; sent++) await askWhoAnswers(port).catch(() => lost++);
  });
  for (const [index, old] of children.entries()) {
    children[index] = (await startServer(port)).child;
    old.disconnect();
    await once(old, 'exit');
  }
  isOver = true;
  await Promise.all(clients);
  console.log(
    `\nAll ${PROCESSES} were then replaced under traffic, and ${lost} of ${sent} requests were lost.`,
  );
}

async function main() {
  // The first takes any free port, and the others join it there.
  const first = await startServer(0);
  const others = await Promise.all(Array.from({ length: PROCESSES - 1 }, () => startServer(first.port)));
  const children = [first, ...others].map(({ child }) => child);

  const counts = new Map(children.map(({ pid }) => [pid, 0]));
  for (let sent = 0; sent < CONNECTIONS; sent++) {
    const pid = await askWhoAnswers(first.port);
    counts.set(pid, counts.get(pid) + 1);
  }
  console.log(`${CONNECTIONS} connections to ${PROCESSES} processes that share port ${first.port}:\n`);
  draw(counts);
  if (!supports('balancing'))
    console.log('\nThis system lets processes share a port, but does not spread connections.');
  await replaceUnderTraffic(children, first.port);
  for (const child of children) child.disconnect();
}

if (process.argv[2] === 'serve') await serve(process.argv[3]);
else if (supports('reusePort')) await main();
else console.log('This system has no reusePort, so processes cannot share a port here.');
