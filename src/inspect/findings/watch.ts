/** One look cannot tell a stuck socket from a busy one, so the rules are applied again for as long as one finds a stall. */
import { setTimeout as sleep } from 'node:timers/promises';
import { type InspectedProcess, readAgain } from '../read-process.js';
import { descriptorLimit } from './descriptor-limit.js';
import { acceptQueueOverflow, receiveDrops } from './drops.js';
import type { Finding, Rule, Watched } from './finding.js';
import { mayBeLosing, retransmitting } from './loss.js';
import { closeWait, notReading, peerNotReading } from './stalls.js';

const INTERVAL_MS = 1000;
const WATCH_MS = 5000;

const RULES: readonly Rule[] = [
  descriptorLimit,
  acceptQueueOverflow,
  receiveDrops,
  retransmitting,
  peerNotReading,
  notReading,
  closeWait,
];

/** A socket that several descriptors share is judged once, at the first of them. Unix sockets have no figures to judge by. */
function firstLooks(processes: readonly InspectedProcess[]): Watched[] {
  const seen = new Set<unknown>();
  return processes.map(({ pid, sockets }) => ({
    pid,
    watchedMs: 0,
    sockets: sockets
      .filter(
        ({ type, options: { socketCookie } }) =>
          type !== 'unix' && !seen.has(socketCookie) && seen.add(socketCookie),
      )
      .map((socket) => ({ ...socket, now: socket.first })),
  }));
}

function lookAgain({ pid, sockets }: Watched, watchedMs: number): Watched {
  const figures = readAgain(pid, sockets);
  return {
    pid,
    watchedMs,
    sockets: sockets.flatMap((socket, index) => (figures[index] ? { ...socket, now: figures[index] } : [])),
  };
}

export async function watchForFindings(
  processes: readonly InspectedProcess[],
  onWatch: () => void,
): Promise<Finding[]> {
  const start = performance.now();
  const judge = (watched: Watched): { watched: Watched; verdicts: ReturnType<Rule> } => ({
    watched,
    verdicts: RULES.flatMap((rule) => rule(watched)),
  });
  const isUndecided = ({ watched: { sockets, watchedMs }, verdicts }: ReturnType<typeof judge>): boolean =>
    watchedMs === 0
      ? verdicts.some(({ fds }) => fds.length > 0) || sockets.some(mayBeLosing)
      : watchedMs < WATCH_MS && verdicts.some(({ isStall }) => isStall);

  let cases = firstLooks(processes).map(judge);
  if (cases.some(isUndecided)) onWatch();
  while (cases.some(isUndecided)) {
    await sleep(INTERVAL_MS);
    cases = cases.map((each) =>
      isUndecided(each) ? judge(lookAgain(each.watched, performance.now() - start)) : each,
    );
  }
  return cases.flatMap(({ watched: { pid }, verdicts }) =>
    verdicts.map(({ code, message, fds }) => ({ code, message, pid, fds })),
  );
}
