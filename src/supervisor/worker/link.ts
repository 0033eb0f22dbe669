/** The preload's end of the link to the program: it asks the supervisor for addresses, and follows what becomes of them. */
import type { AddressInfo, Server } from 'node:net';
import { withContext } from '../../../native/errors/context.js';
import { toErrorData } from '../../../native/errors/error-data.js';
import { serverDataOf, setServerData } from '../../../native/node/cluster/worker.js';
import { beforeHandleCloses, holdBack } from '../../../native/node/taking.js';
import type { Handle } from '../../../native/readiness/uv-handles.js';
import { errors } from '../../../native/system.js';
import { show } from '../../../platforms/base/arguments.js';
import type { SocketAddress } from '../../../platforms/base/socket.js';
import type {
  Claim,
  ListenerKind,
  PlainOptions,
  Receiver,
  Registration,
  WorkerLink,
} from '../../sockets/worker-link.js';
import { addressName, boundAddressName, type Send, type ToWorker } from '../protocol.js';
import type { Census } from './census.js';
import { receiverEndpoint } from './endpoints.js';
import type { HeldSockets } from './held-sockets.js';
import type { WorkerListener } from './listener.js';
import type { Facts, Listeners } from './listeners.js';
import { asProgramWouldBind } from './unix-claim.js';

type Answer = Extract<ToWorker, { type: 'grant' | 'refuse' }>;

export class Link implements WorkerLink {
  readonly #asked = new Map<number, (answer: Answer, handle: Handle | undefined) => void>();
  readonly #byHandle = new WeakMap<Handle, WorkerListener>();
  /** The listeners on each of the supervisor's addresses. Closed ones are dropped at the next claim. */
  readonly #byName = new Map<string, WorkerListener[]>();
  readonly #datagramOptions = new WeakMap<object, PlainOptions>();
  readonly #listeners: Listeners;
  readonly #census: Census;
  readonly #heldSockets: HeldSockets;
  readonly #send: Send;
  #hasWarned = false;

  constructor(listeners: Listeners, census: Census, heldSockets: HeldSockets, send: Send) {
    this.#heldSockets = heldSockets;
    this.#listeners = listeners;
    this.#census = census;
    this.#send = send;
  }

  holds(): boolean {
    return true;
  }

  expect(server: Server): void {
    this.#listeners.expect(server);
  }

  setOptionsFor(socket: object, options: PlainOptions): void {
    this.#datagramOptions.set(socket, options);
  }

  optionsFor(socket: object): PlainOptions | undefined {
    return this.#datagramOptions.get(socket);
  }

  /** The listener that has moved to this handle. */
  listenerOn(handle: Handle): WorkerListener | undefined {
    return this.#byHandle.get(handle);
  }

  claim(given: Claim, server: Server | undefined): ReturnType<WorkerLink['claim']> {
    const claim = asProgramWouldBind(given);
    const name = addressName(claim);
    // A server that was closed while it waited for its grant may listen again at once.
    const rivals = (this.#byName.get(name) ?? []).filter((other) => this.#listeners.get(other.id));
    const mayShare = claim.options.reusePort || (claim.kind === 'udp' && claim.options.reuseAddress);
    if (!mayShare && rivals.some((other) => other.endpoint || !server || other.claimant !== server))
      return Promise.resolve({ error: toErrorData(takenError(claim)) });
    const listener = this.#listeners.add(claim.kind, name, 'supervisor');
    listener.claimant = server;
    this.#byName.set(name, [...rivals, listener]);
    // This goes first, so that the supervisor knows of any close that makes room for the claim.
    this.#listeners.report();
    this.#send({ type: 'claim', id: listener.id, claim, serverData: server && serverDataOf(server) });
    return new Promise((settle) => {
      this.#asked.set(listener.id, (answer, handle) => {
        if (answer.type === 'refuse' || !handle) {
          this.#listeners.close(listener);
          return settle({
            error: answer.type === 'refuse' ? answer.error : toErrorData(undeliveredError(claim)),
          });
        }
        if (server) setServerData(server, answer.serverData);
        listener.setConfig(answer.config);
        listener.changes = this.#heldSockets.add(listener.id, claim.kind, answer.address);
        const serveWith = (receiver: Receiver): void => this.#openWith(listener, receiver);
        settle({ ...this.#registrationOf(listener), handle, backlog: answer.backlog, serveWith });
      });
    });
  }

  answer(answer: Answer, handle: Handle | undefined): void {
    this.#asked.get(answer.id)?.(answer, handle);
    this.#asked.delete(answer.id);
  }

  register(
    kind: ListenerKind,
    address: SocketAddress,
    receiver: Receiver | undefined,
    isIncidental: boolean,
  ): Registration {
    const listener = this.addOwn(kind, address, isIncidental);
    this.#openWith(listener, receiver, {
      isIncidental,
      address: kind === 'tcp' ? (address as AddressInfo) : undefined,
    });
    return this.#registrationOf(listener);
  }

  /** For a listener whose socket the supervisor does not hold. */
  addOwn(
    kind: ListenerKind,
    address: SocketAddress,
    isIncidental: boolean,
    isClusters = false,
  ): WorkerListener {
    const listener = this.#listeners.add(
      kind,
      boundAddressName(kind, address),
      isClusters ? 'cluster' : 'worker',
    );
    if (isClusters || isIncidental || this.#hasWarned) return listener;
    this.#hasWarned = true;
    process.emitWarning(
      `The listener on ${show(listener.name)} binds for itself, so what waits in its queue can be lost when this worker leaves; ` +
        "a fixed address gets the supervisor's socket, unless it is opened with exclusive, configure(), create() or a Unix type other than a stream",
      { code: 'SOCKWRIGHT_OWN_LISTENER' },
    );
    return listener;
  }

  /** The listener lives in one of Node's handles from now on, and closes with it. */
  moveTo(listener: WorkerListener, handle: Handle): void {
    this.#listeners.detach(listener);
    this.#byHandle.set(handle, listener);
    beforeHandleCloses(handle, () => this.#listeners.close(listener));
  }

  #registrationOf(listener: WorkerListener): Registration {
    return {
      close: () => this.#listeners.close(listener),
      moveTo: (handle): void => {
        if (listener.holder === 'supervisor') holdBack(handle);
        this.moveTo(listener, handle);
      },
    };
  }

  #openWith(listener: WorkerListener, receiver: Receiver | undefined, facts?: Facts): void {
    const endpoint =
      receiver &&
      receiverEndpoint(receiver, listener.kind, (connection) => this.#census.onAccepted(connection));
    this.#listeners.open(listener, endpoint, facts);
  }
}

const errorFor = ({ path, host = '::', port = 0 }: Claim, code: string, reason: string): Error =>
  withContext(errors().refusal(code, 'bind', reason), { address: path ?? { address: host, port } }) as Error;

const takenError = (claim: Claim): Error =>
  errorFor(claim, 'EADDRINUSE', 'another socket of this process has the address');

const undeliveredError = (claim: Claim): Error =>
  errorFor(claim, 'EMFILE', "the supervisor's socket did not arrive");
