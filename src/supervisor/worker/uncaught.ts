/** Tells the supervisor of an uncaught error, so that a failed start or reload can give its cause. */
import { inspect } from 'node:util';
import type { Send } from '../protocol.js';

const MOST_LINES = 4;
const MOST_CHARACTERS = 1000;

/** The message and the first place. Node prints the rest itself. */
function describe(thrown: unknown): string {
  if (!(thrown instanceof Error)) return inspect(thrown, { depth: 0, breakLength: Infinity });
  const { name, message, stack = '' } = thrown;
  // A syntax error's stack starts with its place.
  const [place] =
    /^\S.*:\d+$/m.exec(stack.slice(0, Math.max(stack.indexOf(name), 0))) ??
    /(?<=^ +)at (?!.*\bnode:).*/m.exec(stack) ??
    [];
  const text = `${name}: ${message}`.split('\n', MOST_LINES).join('\n');
  return place ? `${text} (${place})` : text;
}

export function reportUncaught(send: Send): void {
  process.on('uncaughtExceptionMonitor', (thrown: unknown) => {
    try {
      send({ type: 'threw', error: describe(thrown).slice(0, MOST_CHARACTERS) });
    } catch {
      // An error may have getters that throw, and a throw here would change the exit code.
    }
  });
}
