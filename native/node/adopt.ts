/** Gives descriptors to Node. Once a function here calls `onTaken`, the descriptor is Node's, even if it then throws. */
import { createSocket, type Socket as DatagramSocket } from 'node:dgram';
import { type Server, Socket, type SocketConstructorOpts } from 'node:net';
import type { SocketView } from '../socket-view.js';
import { errors, kernel, platform } from '../system.js';
import {
  datagramStateOf,
  type Handle,
  HANDLE_TYPE,
  type HandleOwner,
  pipeHandleConstructor,
  tcpHandleConstructor,
} from './handles.js';
import { removeFileOnClose } from './socket-file.js';

export interface Handover {
  readonly socket: SocketView;
  /** The file that the socket's bind made, for Node's object to remove when it closes. */
  readonly file: string | undefined;
  readonly onTaken: () => void;
}

interface ServerInternals extends HandleOwner {
  _pipeName?: string;
  _listen2(address: null, port: number, addressType: number, backlog: number): void;
}

const DATAGRAM_CONNECTED = 2;

export function newHandle(isUnix: boolean, type: number): Handle {
  const Constructor = isUnix ? pipeHandleConstructor(kernel()) : tcpHandleConstructor();
  if (!Constructor)
    throw errors().refusal('ENOTSUP', 'open', "this runtime's sockets cannot take a descriptor");
  return new Constructor(type);
}

function openHandle({ socket, file, onTaken }: Handover, type: number): Handle {
  const handle = newHandle(socket.family === 'unix', type);
  const status = handle.open(socket.fd);
  if (status !== 0) {
    handle.close();
    throw errors().fromNodeErrno(status, 'open');
  }
  onTaken();
  if (file !== undefined) removeFileOnClose(handle, file);
  return handle;
}

/** A socket that has yet to connect must not be read, or Node would end it with `ENOTCONN`. */
export function adoptAsStream(handover: Handover, startReading: boolean): Socket {
  const handle = openHandle(handover, HANDLE_TYPE.socket);
  return new Socket({ handle, manualStart: !startReading } as SocketConstructorOpts);
}

/** The socket must be listening. Given a handle, and not `{ fd }`, a cluster worker listens without its primary. */
export function adoptAsServer(handover: Handover, server: Server, backlog: number): void {
  const { fd, family } = handover.socket;
  const path = family === 'unix' ? (handover.socket.localAddress() as string) : undefined;
  const handle = openHandle(handover, HANDLE_TYPE.server);
  const internals = server as unknown as ServerInternals;
  try {
    if (path === undefined) {
      server.listen(handle, backlog);
    } else {
      // `listen` would open a second handle on a Unix handle's descriptor.
      Object.assign(internals, { _handle: handle, _pipeName: path });
      internals._listen2(null, -1, -1, backlog);
    }
  } catch (error) {
    if (internals._handle === handle) internals._handle = null;
    handle.close();
    throw error;
  }
  // Node takes 0 for its default.
  if (backlog === 0 && internals._handle === handle) kernel().listen(fd, 0);
}

/** The socket must be bound. */
export function adoptAsDatagram({ socket, onTaken }: Handover): DatagramSocket {
  const { fd } = socket;
  const { headers } = platform();
  const level = headers.number('SOL_SOCKET');
  // libuv turns one of these on, which would let another socket take the port.
  const reuseOptions = [headers.find('SO_REUSEADDR'), headers.find('SO_REUSEPORT')].filter(
    (option) => option !== undefined,
  );
  const wereOff = reuseOptions.filter((option) => socket.getInt(level, option) === 0);
  const isConnected = socket.remoteAddress() !== undefined;

  const datagrams = createSocket(socket.family === 'ipv6' ? 'udp6' : 'udp4');
  try {
    datagrams.bind({ fd, exclusive: true });
  } catch (error) {
    datagrams.close();
    throw error;
  }
  onTaken();
  try {
    for (const option of wereOff) kernel().setInt(fd, level, option, 0);
  } catch (error) {
    datagrams.close();
    throw error;
  }
  const state = datagramStateOf(datagrams);
  if (state && isConnected) state.connectState = DATAGRAM_CONNECTED;
  return datagrams;
}
