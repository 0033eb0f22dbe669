/** Small pieces of the sentences that the supervisor's log and its commands print. */
import { escapeControls } from '../config/show-text.js';

export { escapeControls };

export const counted = (count: number, noun: string): string => `${count} ${noun}${count === 1 ? '' : 's'}`;

export const seconds = (ms: number): string => `${ms / 1000} s`;

/** Further lines are indented, so that none can pass for an entry of the log. */
export const plainText = (text: string): string => text.split('\n').map(escapeControls).join('\n  ');
