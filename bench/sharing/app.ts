/** The program that both supervisors run. With STALL set, its first worker is busy for 500 ms in every 2 s. */
import cluster from 'node:cluster';
import { createServer } from 'node:http';

createServer((_, response) => response.end('hello\n')).listen(Number(process.env.PORT), '127.0.0.1');

if (process.env.STALL && cluster.worker?.id === 1) {
  setInterval(() => {
    const until = performance.now() + 500;
    while (performance.now() < until);
  }, 2000);
}
