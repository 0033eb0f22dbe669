/** The preload's end of the link to the program: it makes a listener of each claim, and of each socket bound in the worker. */
import type { AddressInfo, Server } from 'node:net';
import { withContext } from '../../../native/errors/context.js';
import { toErrorData } from '../../../native/errors/error-data.js';
import { serverDataOf, setServerData } from '../../../native/node/cluster/worker.js';
import type { Handle } from '../../../native/readiness/uv-handles.js';
import { errors } from '../../../native/system.js';
import { show } from '../../../platforms/base/arguments.js';
import type { SocketAddress } from '../../../platforms/base/socket.js';
import type { Claim, ListenerKind, PlainOptions, WorkerLink } from '../../sockets/worker-link.js';
import { addressName, boundAddressName, type Send, type ToWorker } from '../protocol.js';
import type { HeldSockets } from './held-sockets.js';
import type { WorkerListener } from './listener.js';
import type { Listeners } from './listeners.js';
import { asProgramWouldBind } from './unix-claim.js';

type Answer = Extract<ToWorker, { type: 'grant' | 'refuse' }>;

const tcpAddress = (kind: ListenerKind, address: SocketAddress): AddressInfo | undefined =>
  kind === 'tcp' ? (address as AddressInfo) : undefined;

export class Link implements WorkerLink {
  /** From then on, a port that the system picks is for some client of this worker's, and no other worker shares it. */
  readonly hasBegunServing: () => boolean;
  readonly #asked = new Map<number, (answer: Answer, handle: Handle | undefined) => void>();
  readonly #datagramOptions = new WeakMap<object, PlainOptions>();
  readonly #listeners: Listeners;
  readonly #heldSockets: HeldSockets;
  readonly #send: Send;
  #hasWarned = false;

  constructor(listeners: Listeners, heldSockets: HeldSockets, send: Send, hasBegunServing: () => boolean) {
    this.#listeners = listeners;
    this.#heldSockets = heldSockets;
    this.#send = send;
    this.hasBegunServing = hasBegunServing;
  }

  setOptionsFor(socket: object, options: PlainOptions): void {
    this.#datagramOptions.set(socket, options);
  }

  optionsFor(socket: object): PlainOptions | undefined {
    return this.#datagramOptions.get(socket);
  }

  claim(given: Claim, server: Server | undefined): ReturnType<WorkerLink['claim']> {
    const claim = asProgramWouldBind(given);
    const [{ kind, options }, name] = [claim, addressName(claim)];
    // A server that was closed while it waited for its socket may listen again at once.
    const isRival = ({ facts, receiver, claimant }: WorkerListener): boolean =>
      facts.holder === 'supervisor' && facts.name === name && (!!receiver || !server || claimant !== server);
    const mayShare = options.reusePort || (kind === 'udp' && options.reuseAddress);
    if (!mayShare && this.#listeners.all.some(isRival))
      return Promise.resolve({ error: toErrorData(takenError(claim)) });
    const listener = this.#listeners.add({ kind, name, holder: 'supervisor', isIncidental: false }, server);
    const { id } = listener.facts;
    // This goes first, so that the supervisor knows of any close that makes room for the claim.
    this.#listeners.report();
    this.#send({ type: 'claim', id, claim, serverData: server && serverDataOf(server) });
    return new Promise((settle) => {
      this.#asked.set(id, (answer, handle) => {
        if (answer.type === 'refuse' || !handle) {
          listener.close();
          return settle({
            error: answer.type === 'refuse' ? answer.error : toErrorData(undeliveredError(claim)),
          });
        }
        const { address, config, backlog, serverData } = answer;
        if (server) setServerData(server, serverData);
        const changes = this.#heldSockets.add(id, kind, address);
        listener.onGranted({ address: tcpAddress(kind, address), config, changes });
        settle({ listener, handle, backlog });
      });
    });
  }

  answer(answer: Answer, handle: Handle | undefined): void {
    this.#asked.get(answer.id)?.(answer, handle);
    this.#asked.delete(answer.id);
  }

  /** `isClusters` says that `node:cluster` has the socket, in the supervisor's process. */
  addOwn(
    kind: ListenerKind,
    address: SocketAddress,
    isOnAnyPort: boolean,
    isClusters = false,
  ): WorkerListener {
    const name = boundAddressName(kind, address);
    const isIncidental = isOnAnyPort && (kind === 'udp' || (!isClusters && this.hasBegunServing()));
    if (!isClusters && !isIncidental) this.#warnOnce(name);
    const holder = isClusters ? 'cluster' : 'worker';
    return this.#listeners.add({ kind, name, holder, isIncidental, address: tcpAddress(kind, address) });
  }

  #warnOnce(name: string): void {
    if (this.#hasWarned) return;
    this.#hasWarned = true;
    process.emitWarning(
      `The listener on ${show(name)} binds for itself, so its socket closes with this worker, and its queue can be lost in a crash; ` +
        "a fixed address gets the supervisor's socket, unless it is opened with exclusive, configure(), namespace(), create() or a Unix type other than a stream",
      { code: 'SOCKWRIGHT_OWN_LISTENER' },
    );
  }
}

const errorFor = ({ path, host = '::', port = 0 }: Claim, code: string, reason: string): Error =>
  withContext(errors().refusal(code, 'bind', reason), { address: path ?? { address: host, port } }) as Error;

const takenError = (claim: Claim): Error =>
  errorFor(claim, 'EADDRINUSE', 'another socket of this process has the address');

const undeliveredError = (claim: Claim): Error =>
  errorFor(claim, 'EMFILE', "the supervisor's socket did not arrive");
