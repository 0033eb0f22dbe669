/**
 * Evens out the movable connections of one TCP port, in rounds. In a round the fullest workers close some, and the kernel
 * favours the emptiest until those clients are back. Between rounds it favours no one.
 */
import { afterRunning, type RunningClock } from '../../../../native/readiness/running-clock.js';
import { IN_USE_MS, type ListenerLoad } from '../../protocol.js';

/** A worker's chance of the next connection stays within these multiples of an even share. */
const [LEAST_WEIGHT, MOST_WEIGHT] = [0.5, 2];
/** The workers report at about the same time, and are heard out first. */
const GATHER_MS = 10;
/** A client that is in use makes the request that closes its connection, and the two that make its new one count. */
const LONGEST_ROUND_MS = 3 * IN_USE_MS;
/** A worker that should have been sent this many connections, and has gained none, does not keep them. */
const MOST_IN_VAIN = 6;
/** A round moves at least this many, if there are. It moves more only as far as the last one worked. */
const LEAST_MOVES = 8;
/** A worker that has had its share for this long starts afresh. */
const SETTLED_MS = 10_000;

/** One worker's listener. */
export interface Member {
  readonly slot: number;
  readonly isStalled: boolean;
  /** Has it close up to this many movable connections. */
  shed(count: number): void;
}

export interface BalancerHost<M extends Member> {
  /** Those that serve, one for each slot. */
  members(): readonly M[];
  /** Sends new connections to these slots in these proportions, or evenly to all without any. */
  steer(weights: ReadonlyMap<number, number> | undefined): void;
  /** Moving has stopped because of this member. It is called once for each at most. */
  onStop(member: M): void;
}

interface Account {
  count: number;
  /** Its highest count while it has been short of its share. */
  peak: number;
  /** The connections that it should have been sent since it reached that peak. */
  inVain: number;
  shortAt: number;
  /** Moving has been stopped for its sake, and starts again once its count is above this. It never falls. */
  bar: number | undefined;
  isBlamed: boolean;
}

interface Round<M> {
  readonly members: readonly M[];
  /** The members that are short, with their counts at the start. */
  readonly short: ReadonlyMap<M, number>;
  /** The chance of a moved connection to land on each of those. */
  readonly chance: number;
  readonly ordered: number;
  readonly limit: RunningClock;
  shed: number;
  arrived: number;
}

const sum = (numbers: readonly number[]): number => numbers.reduce((total, each) => total + each, 0);

const isBalanced = (counts: readonly number[]): boolean =>
  Math.max(...counts) - Math.min(...counts) <= Math.max(1, Math.min(...counts) / 10);

/** How far each count is above an even share. Those that have the most get the remainder, so that the fewest have to move. */
function surpluses(counts: readonly number[]): number[] {
  const total = sum(counts);
  const result = counts.map((count) => count - Math.floor(total / counts.length));
  const fullestFirst = [...counts.keys()].sort((a, b) => (counts[b] as number) - (counts[a] as number));
  for (const index of fullestFirst.slice(0, total % counts.length)) (result[index] as number)--;
  return result;
}

export class Balancer<M extends Member> {
  readonly #host: BalancerHost<M>;
  readonly #accounts = new WeakMap<M, Account>();
  #round: Round<M> | undefined;
  #lastGain = 0;
  #highestTotal = 0;
  #timer: NodeJS.Timeout | undefined;

  constructor(host: BalancerHost<M>) {
    this.#host = host;
  }

  onLoad(member: M, { movable, arrived, shed }: Omit<ListenerLoad, 'id'>): void {
    this.#accountOf(member).count = movable;
    if (this.#round) {
      this.#round.shed += shed;
      this.#round.arrived += arrived;
    }
    this.review();
  }

  review(): void {
    this.#timer ??= setTimeout(() => this.#step(false), GATHER_MS).unref();
  }

  close(): void {
    clearTimeout(this.#timer);
    this.#round?.limit.stop();
  }

  #accountOf(member: M): Account {
    let account = this.#accounts.get(member);
    if (!account) {
      account = { count: 0, peak: 0, inVain: 0, shortAt: -Infinity, bar: undefined, isBlamed: false };
      this.#accounts.set(member, account);
    }
    return account;
  }

  #step(isRoundOver: boolean): void {
    clearTimeout(this.#timer);
    this.#timer = undefined;
    const [members, round] = [this.#host.members(), this.#round];
    if (round) {
      const isSame =
        members.length === round.members.length && members.every((m) => round.members.includes(m));
      const isComplete = round.shed >= round.ordered && round.arrived >= round.shed;
      if (isSame && !isComplete && !isRoundOver) return;
      this.#end(round, isSame);
    }
    if (this.#mayMove(members)) return this.#begin(members);
    this.#lastGain = 0;
    if (round) this.#host.steer(undefined);
  }

  #mayMove(members: readonly M[]): boolean {
    const accounts = members.map((member) => this.#accountOf(member));
    const counts = accounts.map(({ count }) => count);
    // When most clients have left, a lower count says nothing against a worker.
    if (sum(counts) < this.#highestTotal / 2) {
      this.#highestTotal = 0;
      for (const account of accounts) account.shortAt = -Infinity;
    }
    this.#highestTotal = Math.max(this.#highestTotal, sum(counts));
    for (const account of accounts) account.isBlamed &&= account.count <= (account.bar ?? 0);
    if (members.length === 0 || isBalanced(counts)) return false;
    // What is sent to a stalled worker goes to others.
    return !accounts.some(({ isBlamed }) => isBlamed) && !members.some(({ isStalled }) => isStalled);
  }

  #begin(members: readonly M[]): void {
    const surplus = surpluses(members.map((member) => this.#accountOf(member).count));
    const short = new Map<M, number>();
    for (const member of members.filter((_, index) => (surplus[index] as number) < 0)) {
      const account = this.#accountOf(member);
      if (performance.now() - account.shortAt >= SETTLED_MS)
        [account.peak, account.inVain] = [account.count, 0];
      short.set(member, account.count);
    }
    const [all, others] = [members.length, members.length - short.size];
    const favoured = Math.min(MOST_WEIGHT, (all - LEAST_WEIGHT * others) / short.size);
    const rest = (all - favoured * short.size) / others;
    this.#host.steer(new Map(members.map((member) => [member.slot, short.has(member) ? favoured : rest])));

    const wanted = sum(surplus.filter((each) => each > 0));
    const part = Math.min(Math.max(LEAST_MOVES, 2 * all, 2 * this.#lastGain) / wanted, 1);
    const orders = surplus.map((each) => Math.ceil(Math.max(each, 0) * part));
    members.forEach((member, index) => orders[index] && member.shed(orders[index]));
    const limit = afterRunning(LONGEST_ROUND_MS, () => this.#step(true)).unref();
    this.#round = {
      members,
      short,
      chance: favoured / all,
      ordered: sum(orders),
      limit,
      shed: 0,
      arrived: 0,
    };
  }

  /** A round that a change of workers has broken off is held against no one. */
  #end(round: Round<M>, isJudged: boolean): void {
    round.limit.stop();
    this.#round = undefined;
    this.#lastGain = 0;
    if (round.shed < round.ordered) for (const member of round.members) member.shed(0);
    for (const [member, before] of isJudged ? round.short : []) {
      const account = this.#accountOf(member);
      this.#lastGain += account.count - before;
      account.shortAt = performance.now();
      account.inVain += round.shed * round.chance;
      if (account.count > account.peak) [account.peak, account.inVain] = [account.count, 0];
      if (account.inVain >= MOST_IN_VAIN) this.#blame(member, account);
    }
  }

  #blame(member: M, account: Account): void {
    if (account.bar === undefined) this.#host.onStop(member);
    account.bar = Math.max(account.count, (account.bar ?? -1) + 1);
    account.isBlamed = true;
    account.shortAt = -Infinity;
  }
}
