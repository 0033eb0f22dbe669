/** Runs in each worker before its program, and connects the program's listeners to the supervisor. */
import { isMainThread } from 'node:worker_threads';
import type { OpenWatch, Watch } from '../../../native/kernel.js';
import { onChannelMessage, sendOnChannel } from '../../../native/node/cluster/channel.js';
import { isClusterWorker, outlivePrimary } from '../../../native/node/cluster/worker.js';
import { lentSocketsProbe } from '../../../native/node/taking.js';
import type { Handle } from '../../../native/readiness/uv-handles.js';
import { holdListenHook } from '../../prepare/listeners.js';
import { installWorkerLink } from '../../sockets/worker-link.js';
import { PROTOCOL, type Send, SETTINGS_VARIABLE, type ToWorker, type WorkerSettings } from '../protocol.js';
import { changeConnectConfig, followConnectConfig, useConnectConfig } from './connect-config.js';
import { Departure } from './departure.js';
import { GroupSignals } from './group-signals.js';
import { HeldSockets } from './held-sockets.js';
import { Link } from './link.js';
import { Listeners } from './listeners.js';
import { followNodeSockets } from './node-sockets.js';
import { Probes } from './probe.js';
import { proxyGate } from './proxy-gate.js';
import { Traffic } from './traffic.js';
import { Turns } from './turns.js';
import { reportUncaught } from './uncaught.js';

function cpuMs(): number {
  const { user, system } = process.cpuUsage();
  return (user + system) / 1000;
}

function becomeWorker(settings: WorkerSettings): void {
  const send: Send = (message) => sendOnChannel(process, message);
  const heldSockets = new HeldSockets(send);
  const probes = new Probes(send, settings.readyHeaders);
  const traffic: Traffic = new Traffic({
    send,
    countConnections: () => listeners.connectionCount,
    listenerAt: (address) => (settings.isBalanced ? heldSockets.listenerAt(address) : undefined),
    isProbe: (socket) => probes.isOn(socket),
  });
  const gate = settings.acceptProxy && proxyGate(settings.acceptProxy, (peer) => probes.isFrom(peer));
  const listeners: Listeners = new Listeners(send, {
    onServing(listener) {
      traffic.follow(listener);
      gate?.(listener);
      departure.onListening(listener);
    },
    onClosed({ facts: { id } }) {
      traffic.pools.forget(id);
      heldSockets.forget(id);
    },
  });
  const groupSignals = new GroupSignals(send);
  const sendLast: Send = (message) => {
    // A signal may end the process straight after the drain, and there is no 'exit' then.
    traffic.reports.now();
    send(message);
  };
  const departure = new Departure(settings, listeners, sendLast, groupSignals, () => probes.cancel());
  const link = new Link(listeners, heldSockets, send, () => listeners.isReady || traffic.hasAccepted);
  const turns = new Turns(send);

  reportUncaught(send);
  installWorkerLink(link);
  outlivePrimary(() => departure.begin());
  followNodeSockets(link, listeners);
  // This hook goes on top, and stays for the worker's life.
  holdListenHook();
  useConnectConfig(settings);

  function borrow(
    { id, slot, backlog, byTurns }: Extract<ToWorker, { type: 'lend' }>,
    source: Handle | undefined,
  ): void {
    const listener = listeners.get(id);
    const watch: OpenWatch | undefined = byTurns ? (onTurn): Watch => turns.watch(id, onTurn) : undefined;
    if (listener && source) listener.borrow(slot, { handle: source, backlog, watch });
    else source?.close();
    send({ type: 'borrowed', id, slot, hasArrived: source !== undefined });
  }

  onChannelMessage<ToWorker>(process, (message, handle) => {
    // These also concern a worker that is leaving.
    switch (message.type) {
      case 'farewell':
        return departure.onFarewell();
      case 'stopping':
        return departure.onStopping(message.drainTimeoutMs);
      case 'endDrain':
        return departure.endDrain();
      case 'connectConfig':
        return changeConnectConfig(message);
      case 'signalled':
        return groupSignals.drop(message.name);
      case 'releaseSignal':
        return groupSignals.release(message.id);
      case 'ping':
        return send({
          type: 'pong',
          cpuMs: cpuMs(),
          memoryBytes: message.asksMemory ? process.memoryUsage.rss() : undefined,
        });
    }
    if (departure.hasBegun) return handle?.close();
    switch (message.type) {
      case 'grant':
      case 'refuse':
        return link.answer(message, handle);
      case 'probe':
        return void probes.answer(message, listeners.all);
      case 'lend':
        return borrow(message, handle);
      case 'turn':
        return turns.take(message.id);
      case 'recall':
        return listeners.get(message.id)?.giveBack(message.slot);
      case 'config':
        return listeners.get(message.id)?.setConfig(message.config);
      case 'serving':
        traffic.pools.isStandingBy = false;
        listeners.onReady();
        return departure.onReady();
      case 'standBy':
        return void (traffic.pools.isStandingBy = true);
      case 'shed':
        return traffic.pools.shed(message.id, message.count);
      case 'drain':
        return departure.begin();
      case 'dismiss':
        return void departure.dismiss();
    }
  });
}

export function startWorker(): void {
  if (!isMainThread) return followConnectConfig();
  const text = process.env[SETTINGS_VARIABLE];
  if (text === undefined || !isClusterWorker()) return;
  // The program's own children are not workers. The supervisor puts `--require` and the preload first.
  delete process.env[SETTINGS_VARIABLE];
  process.execArgv.splice(0, 2);
  const settings = JSON.parse(text) as WorkerSettings;
  if (settings.protocol !== PROTOCOL)
    throw new Error(
      'The running supervisor is of another version of sockwright, whose files are gone; restart it',
    );
  if (!lentSocketsProbe.passes())
    throw new Error(
      `sockwright cannot supervise a program on Node ${process.version}; see sockwright doctor`,
    );
  becomeWorker(settings);
}
