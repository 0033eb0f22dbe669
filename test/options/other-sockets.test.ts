// Options where the socket, or its state, is not the usual one.
import dgram from 'node:dgram';
import { once } from 'node:events';
import { constants, getOption, getOptions, OwnedSocket, prepare, setOption, udp } from 'sockwright';
import { expect, test } from 'vitest';
import { emulatorLacks, needs } from '../support/needs.js';
import { runProgram } from '../support/programs.js';
import { closing, connectedPair, failureOf, listening, owned } from '../support/sockets.js';

test('udpGro is refused on a dgram.Socket, however it would get there', async (t) => {
  needs(t, 'udpGro');
  const bound = closing(dgram.createSocket('udp4')).bind(0, '127.0.0.1');
  await once(bound, 'listening');
  const errors = [
    await failureOf(() => setOption(bound, 'udpGro', true)),
    await failureOf(() => prepare(closing(dgram.createSocket('udp4')), { udpGro: true })),
    await failureOf(udp().udpGro().bind('127.0.0.1:0').open()),
  ];
  expect(errors).toMatchObject(Array(3).fill({ code: 'EINVAL', option: 'udpGro' }));
});

test('tcpInfo leaves out the times that have not been measured yet', async (t) => {
  needs(t, 'linux', 'acceptQueue');
  emulatorLacks(t, 'gvisor', 'these fields');
  emulatorLacks(t, 'qemu', 'tcpInfo');
  const measured = (socket) =>
    ['rttUs', 'rttVarianceUs', 'minRttUs'].map((name) => name in getOption(socket, 'tcpInfo'));
  const sockets = [owned('ipv4', 'stream'), await listening(), (await connectedPair()).client];
  expect(sockets.map(measured)).toEqual([false, false, true].map((is) => [is, is, is]));
});

test("a netlink socket takes the socket level's options by name, and is used with constants alone", async (t) => {
  needs(t, 'linux');
  emulatorLacks(t, 'gvisor', 'these options on netlink');
  emulatorLacks(t, 'qemu', 'these options on netlink');
  const { AF_NETLINK, NETLINK_ROUTE, NLM_F_REQUEST, NLM_F_ACK, NLMSG_ERROR } = constants;
  const socket = closing(OwnedSocket.create({ family: AF_NETLINK, type: 'raw', protocol: NETLINK_ROUTE }));
  for (const name of ['receiveTimestamp', 'passCredentials']) setOption(socket, name, true);
  expect(getOptions(socket)).toMatchObject({ receiveTimestamp: true, passCredentials: true });
  expect(await failureOf(() => setOption(socket, 'noDelay', true))).toMatchObject({ code: 'ENOPROTOOPT' });

  const request = Buffer.alloc(16);
  request.writeUInt32LE(request.length);
  request.writeUInt16LE(NLM_F_REQUEST | NLM_F_ACK, 6);
  await socket.send(request);
  const reply = Buffer.alloc(100);
  await socket.receive(reply);
  expect(reply.readUInt16LE(4)).toBe(NLMSG_ERROR);
  expect(constants).toMatchObject({
    ETH_P_ALL: 3,
    SOL_PACKET: 263,
    CAN_RAW: 1,
    SOL_CAN_RAW: 101,
    CAN_EFF_FLAG: 2 ** 31,
  });
});

test('a ping socket without the right names the sysctl', async (t) => {
  needs(t, 'netns');
  const error = await runProgram(
    "report(await failure(() => sw.OwnedSocket.create({ family: 'ipv4', type: 'datagram', protocol: sw.constants.IPPROTO_ICMP })));",
    { netns: true },
  );
  expect(error).toMatchObject({ code: 'EACCES', message: expect.stringContaining('ping_group_range') });
});
