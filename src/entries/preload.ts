import { startWorker } from '../supervisor/worker/start.js';

startWorker();
