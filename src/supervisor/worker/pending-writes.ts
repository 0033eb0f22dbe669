/** Waits for the program's work on files, such as the last lines of an access log. */
import { afterNextPoll } from '../../../native/readiness/timers.js';

/** Node has no event for the end of its last request. */
const CHECK_MS = 2;

/** Node does not tell a write from another request. A stream starts its next write as the last one ends. */
const hasFileWork = (): boolean =>
  process.getActiveResourcesInfo().some((name) => name.startsWith('FSReq') || name === 'CloseReq');

/** The first look comes after a turn of the loop, in which the program hears of the connections that have just closed. */
export function afterFileWork(callback: () => void): void {
  const check = (): void => (hasFileWork() ? void setTimeout(check, CHECK_MS) : callback());
  afterNextPoll(check);
}
