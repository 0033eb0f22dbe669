/** `server PORT drain|close` is the README's first program, with the given way to end. */
import { createServer } from 'node:http';
import { drain, tcp } from 'sockwright';

const [port, ending] = process.argv.slice(2);
const neverChanged = new Int32Array(new SharedArrayBuffer(4));
const server = createServer((_, response) => {
  // A handler that takes time lets a queue form.
  Atomics.wait(neverChanged, 0, 0, 2);
  response.end('ok');
});
await tcp().reuseAddress().reusePort().bind(`127.0.0.1:${port}`).listen(server);
process.once(
  'SIGTERM',
  () => void (ending === 'drain' ? drain(server, { timeoutMs: 20_000 }) : server.close()),
);
console.log('listening');
