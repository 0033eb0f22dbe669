// Runs operations until it is terminated, at whatever point that finds it.
import { parentPort, workerData } from 'node:worker_threads';
import { socketPair } from 'sockwright';
import { OPERATIONS } from './operations.mjs';
import { perform, randomFrom } from './perform.mjs';

// One operation drops a socket on purpose.
process.removeAllListeners('warning');

// koffi aborts the process if a thread is terminated while it is being loaded, so that comes first.
for (const end of socketPair()) end.close();
parentPort.postMessage('ready');

const { below, pick } = randomFrom(workerData);
for (;;) await perform(pick(Object.keys(OPERATIONS)), below(2 ** 32));
