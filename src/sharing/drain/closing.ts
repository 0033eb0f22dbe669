/** The connections whose HTTP/1 requests are followed until one of them has had the last response. */
import type { Socket } from 'node:net';
import { beginClosing } from '../../../native/node/http/last-response.js';
import { rawSocketOf } from '../../../native/node/http/layers.js';
import { onEachRequest } from '../../../native/node/http/requests.js';

/** One listener serves them all, so that a request costs the same however many servers are draining. */
const followed = new Set<Socket>();
let stopListening: (() => void) | undefined;

/** It does no harm to a socket that never comes to speak HTTP/1. */
export function followRequests(raw: Socket): void {
  if (followed.has(raw) || raw.destroyed) return;
  followed.add(raw);
  stopListening ??= onEachRequest((socket, response) => {
    if (followed.has(rawSocketOf(socket))) beginClosing(socket).onRequest(response);
  });
  raw.once('close', () => {
    followed.delete(raw);
    if (followed.size > 0) return;
    stopListening?.();
    stopListening = undefined;
  });
}
