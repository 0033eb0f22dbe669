/** Gives descriptors to Node. Once a function here calls `onTaken`, the descriptor is Node's, even if it then throws. */
import type { Socket as DatagramSocket } from 'node:dgram';
import { once } from 'node:events';
import { type AddressInfo, type Server, Socket, type SocketConstructorOpts } from 'node:net';
import {
  giveToHandle,
  type Handle,
  HANDLE_TYPE,
  pipeHandleConstructor,
  tcpHandleConstructor,
} from '../readiness/uv-handles.js';
import { RUNTIME, RUNTIME_TITLE } from '../runtime.js';
import { checkFitsRole } from '../refusing.js';
import type { SocketRef } from '../socket-ref.js';
import { errors, kernel, platform } from '../system.js';
import { rememberShape } from './borrow.js';
import { giveAsBunServer, giveAsBunStream } from './bun.js';
import { checkDatagramInternals, datagramStateOf, type Handover, loadDgram, rawHandleOf } from './handles.js';
import { listenOnHandle } from './hooks/listen.js';
import type { Method } from './patches.js';
import { useIpv6Setters } from './ipv6-setters.js';
import { removeFileOnClose } from './socket-file.js';

const DATAGRAM_CONNECTED = 2;
const unfinished = new WeakMap<DatagramSocket, Promise<void>>();

export function newHandle(isUnix: boolean, type: number): Handle {
  const Constructor = isUnix ? pipeHandleConstructor() : tcpHandleConstructor();
  if (!Constructor)
    throw errors().refusal('ENOTSUP', 'open', `${RUNTIME_TITLE}'s sockets cannot take a descriptor`);
  return new Constructor(type);
}

/** Gives a socket to a handle that has none. */
export function handOverTo(handle: Handle, { socket, file, onTaken }: Handover): void {
  checkFitsRole(socket, 'node');
  const status = giveToHandle(handle, socket.fd, kernel());
  if (status !== 0) throw errors().fromNodeErrno(status, 'open');
  rememberShape(handle, socket);
  onTaken(handle);
  if (file !== undefined) removeFileOnClose(handle, file);
}

function openHandle(handover: Handover, type: number): Handle {
  const handle = newHandle(handover.socket.family === 'unix', type);
  try {
    handOverTo(handle, handover);
    return handle;
  } catch (error) {
    handle.close();
    throw error;
  }
}

/** Takes the descriptor over, and closes it if this throws. */
export function handleOnDescriptor(fd: number, type: number): Handle {
  const handle = newHandle(false, type);
  const status = giveToHandle(handle, fd, kernel());
  if (status === 0) return handle;
  handle.close();
  kernel().close(fd);
  throw errors().fromNodeErrno(status, 'open');
}

/** A handle on a duplicate of any socket. It takes nothing from the socket unless it is told to listen. */
export const handleOnDuplicate = (fd: number): Handle =>
  handleOnDescriptor(kernel().duplicate(fd), HANDLE_TYPE.server);

/** A socket that has yet to connect must not be read, or Node would end it with `ENOTCONN`. */
export function giveAsStream(handover: Handover, startReading: boolean): Socket {
  if (!startReading && RUNTIME !== 'node') {
    const reason = `${RUNTIME_TITLE} would connect a new socket in place of this one; connect it before toStream()`;
    throw errors().refusal('ENOTSUP', 'open', reason);
  }
  if (RUNTIME === 'bun') return giveAsBunStream(handover);
  const handle = openHandle(handover, HANDLE_TYPE.socket);
  return new Socket({ handle, manualStart: !startReading } as SocketConstructorOpts);
}

/** The socket must be listening. */
export function giveAsServer(handover: Handover, server: Server, backlog: number): void {
  if (RUNTIME === 'bun') return giveAsBunServer(handover, server, backlog);
  const { fd, family } = handover.socket;
  const path = family === 'unix' ? (handover.socket.localAddress() as string) : undefined;
  const handle = openHandle(handover, HANDLE_TYPE.server);
  listenOnHandle(server, server.listen as Method, { handle, path, backlog });
  // Node takes 0 for its default.
  if (backlog === 0 && rawHandleOf(server) === handle) kernel().listen(fd, 0);
}

/** libuv turns a reuse option on as it takes a UDP socket, which would let another socket take the port. */
function keepingReuseOptions(socket: SocketRef, take: () => void): void {
  const { headers } = platform();
  const level = headers.number('SOL_SOCKET');
  const wereOff = [headers.find('SO_REUSEADDR'), headers.find('SO_REUSEPORT')]
    .filter((option) => option !== undefined)
    .filter((option) => socket.getInt(level, option) === 0);
  take();
  for (const option of wereOff) socket.setInt(level, option, 0);
}

/** Gives a socket to a `dgram.Socket`'s handle that has none. */
export function openDatagramOnto(handle: Handle, handover: Handover): void {
  keepingReuseOptions(handover.socket, () => handOverTo(handle, handover));
  if (handover.socket.family === 'ipv6') useIpv6Setters(handle);
}

/** `bind({ fd })` refuses a SOCKET, but `bind` also takes a handle, as it does from a cluster's primary. */
function bindThroughHandle(datagrams: DatagramSocket, handover: Handover): void {
  const first = datagramStateOf(datagrams)?.handle as Handle & { connect: unknown };
  // Node copies an IPv6 handle's other methods to its successor, but not this one.
  const handle = Object.assign(new (first.constructor as new () => Handle)(), { connect: first.connect });
  try {
    openDatagramOnto(handle, handover);
  } catch (error) {
    handle.close();
    throw error;
  }
  datagrams.bind(handle);
}

/** Bun's socket is not usable at once. Neither it nor Deno's knows of a peer that it did not connect to itself. */
async function finishOffNode(datagrams: DatagramSocket, peer: AddressInfo | undefined): Promise<void> {
  if (RUNTIME === 'bun') await once(datagrams, 'listening');
  if (!peer) return;
  datagrams.connect(peer.port, peer.address);
  await once(datagrams, 'connect');
}

/** The socket must be bound. The result is not for the user until `untilUsable` resolves. */
export function giveAsDatagram(handover: Handover): DatagramSocket {
  checkDatagramInternals('open');
  const { socket } = handover;
  const peer = socket.remoteAddress() as AddressInfo | undefined;
  const datagrams = loadDgram().createSocket(socket.family === 'ipv6' ? 'udp6' : 'udp4');
  try {
    if (RUNTIME !== 'bun') bindThroughHandle(datagrams, handover);
    else
      keepingReuseOptions(socket, () => {
        datagrams.bind({ fd: socket.fd, exclusive: true });
        handover.onTaken();
      });
  } catch (error) {
    datagrams.close();
    throw error;
  }
  const state = datagramStateOf(datagrams);
  if (RUNTIME !== 'node') unfinished.set(datagrams, finishOffNode(datagrams, peer));
  else if (state && peer) state.connectState = DATAGRAM_CONNECTED;
  return datagrams;
}

export async function untilUsable(datagrams: DatagramSocket): Promise<DatagramSocket> {
  try {
    await unfinished.get(datagrams);
    return datagrams;
  } catch (error) {
    datagrams.close();
    throw error;
  }
}
