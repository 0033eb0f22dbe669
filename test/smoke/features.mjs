// Preparing, port sharing and moving data.
import assert from 'node:assert/strict';
import { once } from 'node:events';
import http from 'node:http';
import net from 'node:net';
import * as sw from 'sockwright';
import { create, fetchText, greeter, listening, LOOPBACK, sockets, textOf } from './support.mjs';

const OFF_NODE = ['Bun', 'Deno'];

export const FEATURE_CHECKS = {
  capabilities: {
    run() {
      const { runtime, options, features } = sw.capabilities();
      assert.equal(options.reusePort.supported, true);
      for (const name of ['waiting', 'prepare', 'supervisor', 'splice', 'batches', 'errorQueue'])
        assert.equal(features[name].supported, runtime.startsWith('node'), name);
    },
  },
  prepare: {
    refusedOn: OFF_NODE,
    async run() {
      const server = await listening(sw.prepare(net.createServer(), { reusePort: true }));
      assert.equal(sw.getOption(server, 'reusePort'), true);
    },
  },
  withSocketOptions: {
    refusedOn: OFF_NODE,
    async run() {
      const server = await sw.withSocketOptions({ listen: { reusePort: true } }, () =>
        listening(net.createServer()),
      );
      assert.equal(sw.getOption(server, 'reusePort'), true);
    },
  },
  supervise: {
    refusedOn: OFF_NODE,
    async run() {
      const supervisor = await sw.supervise({ script: 'test/smoke/worker.mjs', workers: 1 });
      assert.equal(supervisor.status().workers.length, 1);
      await supervisor.stop();
    },
  },
  'a steered group': {
    async run() {
      const group = await sw.tcp().bind(`${LOOPBACK}:0`).group(2);
      sockets.push(group);
      for (const slot of [0, 1])
        await group.duplicate(slot).toServer(net.createServer((each) => each.end(`${slot}`)));
      for (const slot of [0, 1, 1, 0]) {
        group.steer({ by: 'weight', weights: [1 - slot, slot] });
        assert.equal(await textOf(net.connect(group.address().port, LOOPBACK)), `${slot}`);
      }
    },
  },
  drain: {
    refusedOn: OFF_NODE,
    async run() {
      const server = await listening(http.createServer());
      const answer = fetchText(server.address().port);
      const [, response] = await once(server, 'request');
      setTimeout(() => response.end('hello'), 20);
      assert.deepEqual(await Promise.all([answer, sw.drain(server)]), ['hello', { forced: 0 }]);
    },
  },
  "a relay between the runtime's sockets": {
    async run() {
      const upstream = await listening(greeter());
      const proxy = await listening(net.createServer());
      const answer = textOf(net.connect(proxy.address().port, LOOPBACK));
      const [client] = await once(proxy, 'connection');
      const counts = sw.relay(client, net.connect(upstream.address().port, LOOPBACK));
      assert.deepEqual(await Promise.all([answer, counts]), ['hello', { sent: 0, received: 5 }]);
    },
  },
  'a relay between OwnedSockets': {
    refusedOn: OFF_NODE,
    async run() {
      const [[left, near], [far, right]] = [sw.socketPair(), sw.socketPair()];
      await left.send(Buffer.from('hello'));
      for (const end of [left, right]) end.shutdown('write');
      sockets.push(left, near, far, right);
      assert.deepEqual(await sw.relay(near, far), { sent: 5, received: 0 });
    },
  },
  sendBatch: {
    async run() {
      const receiver = create('datagram').bind(`${LOOPBACK}:0`);
      const datagram = { data: Buffer.from('hello'), to: receiver.localAddress() };
      for (const sender of [create('datagram'), await sw.udp().open()]) {
        await sw.sendBatch(sender, [datagram]);
        assert.equal((await receiver.receive(Buffer.alloc(8))).length, 5);
      }
    },
  },
  'a receiveBatches that has to wait': {
    refusedOn: OFF_NODE,
    async run() {
      const receiver = create('datagram').bind(`${LOOPBACK}:0`);
      setTimeout(() => create('datagram').send(Buffer.from('hello'), { to: receiver.localAddress() }), 50);
      for await (const [{ data }] of sw.receiveBatches(receiver)) return assert.equal(`${data}`, 'hello');
    },
  },
  'passing a descriptor': {
    async run() {
      const [[left, right], server] = [sw.socketPair(), await listening(net.createServer())];
      await sw.sendDescriptors(left, [server], Buffer.from('x'));
      const received = await sw.receiveDescriptors(right);
      sockets.push(left, right, received);
      assert.equal(received.sockets[0].localAddress().port, server.address().port);
    },
  },
};
