export type { OwnedReceiver as Intake } from './owned-receiver.js';
