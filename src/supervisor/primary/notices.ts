/** What a supervisor tells `run`, for its log, and does not emit as an event. */

export type Notice =
  /** A worker has opened a listener. */
  | { readonly kind: 'listening' }
  /** `lack` ends a sentence about the worker. */
  | { readonly kind: 'slow-start'; readonly slot: number; readonly pid: number; readonly lack: string }
  /** The worker does not keep the connections that are moved to it. */
  | {
      readonly kind: 'balancing-stopped';
      readonly slot: number;
      readonly pid: number;
      readonly address: string;
    }
  /** A stall of half a second or more. */
  | {
      readonly kind: 'stall';
      readonly slot: number;
      readonly pid: number;
      readonly ms: number;
      readonly isOver: boolean;
    }
  /** `backlog` is `undefined` for datagrams. */
  | {
      readonly kind: 'dropped';
      readonly address: string;
      readonly count: number;
      readonly backlog: number | undefined;
    }
  | { readonly kind: 'turning-away'; readonly address: string }
  | { readonly kind: 'not-serving' }
  | { readonly kind: 'serving-again'; readonly outageMs: number }
  /** A stop has found this many connections queued, with no worker to take them. */
  | { readonly kind: 'unserved'; readonly count: number };

export type Notify = (notice: Notice) => void;
