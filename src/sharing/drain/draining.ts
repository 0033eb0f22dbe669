/** A drain in progress, as its caller sees it. */
export interface Draining {
  /** Resolves once no connection is left, or after `force()`. It never rejects. */
  readonly done: Promise<void>;
  /** The connections that are left. */
  readonly open: number;
  /** Those of them that are upgraded, as WebSockets are. Relays and raw TCP are not among them. */
  readonly lasting: number;
  /** The connections that have been ended before their work was done, so far. */
  readonly forced: number;
  /**
   * Destroys the connections that are left, and counts them. Unless it is abrupt, one that is between HTTP requests is
   * first only half closed for a moment, which shows whether its client was sending another.
   */
  force(isAbrupt?: boolean): void;
}
