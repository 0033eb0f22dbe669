/** Drains an `OwnedSocket` that listens. Its accepted sockets are the program's to close, so they are only waited for. */
import type { Socket } from 'node:net';
import type { AcceptingReceiver } from '../../sockets/worker-link.js';
import type { Draining } from './draining.js';
import { drainConnections } from './server.js';

const LEAST_PATIENCE_MS = 5000;

/**
 * A drain without a limit would wait for ever for connections that the program never takes. So this calls `giveUp` once
 * the program has had no connection in hand, and has taken none, for a whole period.
 */
function watchUntaken(receiver: AcceptingReceiver, periodMs: number, giveUp: () => void): NodeJS.Timeout {
  const neglected = (): number => (receiver.untaken === receiver.connections.size ? receiver.untaken : 0);
  let before = neglected();
  return setInterval(() => {
    if (before > 0 && neglected() === before) giveUp();
    before = neglected();
  }, periodMs);
}

export function drainReceiver(receiver: AcceptingReceiver, idleTimeoutMs: number | undefined): Draining {
  let forced = receiver.stop();
  const { connections } = receiver;
  // Those that have become Node's, or do so later, may speak HTTP, and would otherwise be kept alive for ever.
  const inNode = [...connections].flatMap(({ stream }) => stream ?? []);
  const streams = [drainConnections(inNode, idleTimeoutMs)];
  // The program first gives the stream to a server, as it does before any other drain sees a connection.
  const onStream = (stream: Socket): void =>
    process.nextTick(() => {
      streams.push(drainConnections([stream], idleTimeoutMs));
      if (isForced) force(true);
    });
  let isForced = false;
  const sum = (count: 'lasting' | 'forced'): number =>
    streams.reduce((total, each) => total + each[count], 0);
  const closes = [...connections].map((connection) => {
    connection.onStream = onStream;
    return new Promise<void>((resolve) => connection.once('close', resolve));
  });
  function force(isAbrupt?: boolean): void {
    isForced = true;
    for (const each of streams) each.force(isAbrupt);
    for (const connection of connections) {
      if (connection.stream) continue;
      forced++;
      connection.destroy();
    }
  }
  const timer =
    idleTimeoutMs === undefined || idleTimeoutMs === Infinity
      ? undefined
      : watchUntaken(receiver, Math.max(idleTimeoutMs, LEAST_PATIENCE_MS), force);
  if (receiver.untaken === 0) timer?.unref();
  return {
    force,
    done: Promise.all(closes)
      .then(() => Promise.all(streams.map(({ done }) => done)))
      .then(() => clearInterval(timer)),
    get open(): number {
      return connections.size;
    },
    get lasting(): number {
      return sum('lasting');
    },
    get forced(): number {
      return forced + sum('forced');
    },
  };
}
