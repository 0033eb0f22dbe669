// A C library that behaves as the sources of macOS and FreeBSD show, over Linux's own sockets and numbers.
import { fstatSync, readdirSync } from 'node:fs';
import { createDarwinKernel, createFreebsdKernel } from '../../native/bsd/kernel.js';
import { addressOf, declare, koffi } from '../../native/ffi/koffi.js';
import { loadLibc } from '../../native/ffi/libc.js';
import { createPosixKernel } from '../../native/posix/kernel.js';
import { restrictKernel } from '../../native/restrictions.js';
import { errors, kernel, platform } from '../../native/system.js';
import { platformFor } from '../../platforms/index.js';
import { decodeAddress } from '../../platforms/codecs/address.js';
import { splitControl } from '../../platforms/codecs/control.js';
import { withKernel } from '../support/kernel.js';

function inodeOf(fd) {
  try {
    return fstatSync(Number(fd)).ino;
  } catch {
    return undefined;
  }
}

/** The real calls, and what the stand-ins need to look at their arguments and sockets. */
function createTools() {
  const { headers } = platform();
  const libc = loadLibc(headers);
  const real = createPosixKernel({ headers, errors: errors(), libc });
  const { memcpy, dup2 } = declare(libc.library, {
    memcpy: 'void memcpy(void *, void *, size_t)',
    dup2: 'int dup2(int, int)',
  });
  const number = (name) => headers.number(name);
  const msghdr = headers.struct('msghdr');
  function read(address, length) {
    const bytes = Buffer.alloc(length);
    if (length > 0) memcpy(bytes, address, length);
    return bytes;
  }
  const field = (message, name) => msghdr.read(read(message, msghdr.size), name);
  const controlOf = (message) =>
    splitControl(headers, read(field(message, 'msg_control'), field(message, 'msg_controllen')));
  const isOf = (level, type) => (each) => each.level === number(level) && each.type === number(type);
  const rightsIn = (control) => control.filter(isOf('SOL_SOCKET', 'SCM_RIGHTS'));
  return {
    headers,
    libc,
    real,
    memcpy,
    dup2,
    number,
    msghdr,
    read,
    field,
    controlOf,
    rightsIn,
    fdsIn: (control) =>
      rightsIn(control).flatMap(({ data }) => [...new Int32Array(Uint8Array.from(data).buffer)]),
    namesSource: (message) => controlOf(message).some(isOf('IPPROTO_IP', 'IP_PKTINFO')),
    tosSizeIn: (message) => controlOf(message).find(isOf('IPPROTO_IP', 'IP_TOS'))?.data.length,
    fail: (code) => (koffi().errno(headers.errno[code]), -1),
    failedWith: (result, code) => result < 0 && libc.errno() === headers.errno[code],
  };
}

/** `udp_output`, and `uipc_send` for a datagram. */
function sendingOnEither({ libc, real, field, fail, failedWith }) {
  const full = (fd, sent) =>
    failedWith(sent, 'EAGAIN') ? fail(real.shapeOf(fd).type === 'datagram' ? 'ENOBUFS' : 'EAGAIN') : sent;
  return {
    send: (fd, ...rest) => full(fd, libc.send(fd, ...rest)),
    sendmsg(fd, message, flags) {
      if (field(message, 'msg_namelen') > 0 && real.remoteAddress(fd) !== undefined) return fail('EISCONN');
      return full(fd, libc.sendmsg(fd, message, flags));
    },
  };
}

/** `soreceive` and `unp_externalize`. */
function receiving(tools, system, state) {
  const { headers, libc, real, memcpy, number, msghdr, read, fdsIn, rightsIn, fail } = tools;
  const room = Buffer.alloc(8192);
  const stripped = new Set();

  /** Returns the count, the header as the kernel left it, and the bytes of the control messages. */
  function receiveInto(size, fd, message, flags) {
    const header = read(message, msghdr.size);
    msghdr.write(header, 'msg_control', addressOf(room));
    msghdr.write(header, 'msg_controllen', size);
    const length = libc.recvmsg(fd, header, flags);
    return {
      length,
      header,
      bytes: room.subarray(0, length < 0 ? 0 : msghdr.read(header, 'msg_controllen')),
    };
  }

  function comesWithRights(fd, message, flags) {
    const fds = fdsIn(
      splitControl(headers, receiveInto(room.length, fd, message, flags | number('MSG_PEEK')).bytes),
    );
    fds.forEach((each) => libc.close(each));
    return fds.length > 0;
  }

  return (fd, message, flags) => {
    const peeks = (flags & number('MSG_PEEK')) !== 0;
    const given = read(message, msghdr.size);
    const [target, size] = ['msg_control', 'msg_controllen'].map((name) => msghdr.read(given, name));
    if (state.isAtLimit && !peeks && !stripped.has(fd) && comesWithRights(fd, message, flags)) {
      if (system === 'darwin') stripped.add(fd);
      else receiveInto(0, fd, message, flags);
      return fail('EMSGSIZE');
    }
    const open = state.inFlight.size > 0 ? readdirSync('/proc/self/fd').map(inodeOf) : [];
    // macOS opens every descriptor before it looks at the caller's room.
    const taken = stripped.delete(fd) ? 0 : system === 'darwin' ? room.length : Math.min(size, room.length);
    const { length, header, bytes } = receiveInto(taken, fd, message, flags);
    if (length < 0) return length;
    const control = splitControl(headers, bytes);
    for (const each of fdsIn(control)) {
      if (peeks) libc.close(each);
      // `unp_gc` takes a socket that only a message refers to for garbage.
      else if (state.inFlight.delete(inodeOf(each)) && !open.includes(inodeOf(each))) {
        state.flushed.push(real.localAddress(each));
        libc.shutdown(each, number('SHUT_RD'));
      }
    }
    if (peeks) for (const { data } of rightsIn(control)) data.fill(0);
    const kept = bytes.subarray(0, size);
    if (kept.length > 0) memcpy(target, kept, kept.length);
    msghdr.write(header, 'msg_control', target);
    msghdr.write(header, 'msg_controllen', kept.length);
    if (system === 'darwin') {
      const others = msghdr.read(header, 'msg_flags') & ~number('MSG_CTRUNC');
      msghdr.write(header, 'msg_flags', others | (target && bytes.length > size ? number('MSG_CTRUNC') : 0));
    }
    memcpy(message, header, msghdr.size);
    return length;
  };
}

function freebsd(tools, state) {
  const { real, namesSource, tosSizeIn, fail } = tools;
  const { send, sendmsg } = sendingOnEither(tools);
  return {
    send,
    // `in_pcbbind_setup` checks the source, as if the socket were to be bound to it.
    sendmsg(fd, message, flags) {
      if ((tosSizeIn(message) ?? 1) !== 1) return fail('EINVAL');
      const local = namesSource(message) && real.localAddress(fd);
      return local && (local.port === 0 || local.address !== '0.0.0.0')
        ? fail('EINVAL')
        : sendmsg(fd, message, flags);
    },
    recvmsg: receiving(tools, 'freebsd', state),
  };
}

/** `sosendcheck`, and the end of `udp_output`. */
function sendingOnDarwin(tools, state) {
  const { libc, real, dup2, number, field, controlOf, fdsIn, namesSource, tosSizeIn, fail, failedWith } =
    tools;
  const either = sendingOnEither(tools);

  function send(fd, call, codeWhenFull) {
    if (state.nextSendFails) return fail(state.nextSendFails, (state.nextSendFails = undefined));
    const sent = call();
    if (!failedWith(sent, 'EAGAIN')) return sent;
    const blocks = !(libc.fcntl(fd, number('F_GETFL'), 'int', 0) & number('O_NONBLOCK'));
    if (blocks) throw new Error('macOS would block the thread here');
    return fail(codeWhenFull);
  }

  function loseAddress(fd) {
    const { address, port } = real.localAddress(fd);
    if (address === '0.0.0.0') return;
    const fresh = real.socket('ipv4', 'datagram', 0);
    dup2(fresh, fd);
    real.close(fresh);
    real.bind(fd, { address: '0.0.0.0', family: 'IPv4', port });
  }

  return {
    send: (fd, ...rest) => send(fd, () => either.send(fd, ...rest), 'EAGAIN'),
    sendmsg(fd, message, flags) {
      if ((tosSizeIn(message) ?? 4) !== 4) throw new Error('macOS would ignore this IP_TOS');
      const controlLength = field(message, 'msg_controllen');
      if (controlLength > real.getInt(fd, number('SOL_SOCKET'), number('SO_SNDBUF'))) return fail('EMSGSIZE');
      const sent = send(
        fd,
        () => either.sendmsg(fd, message, flags),
        controlLength > 0 ? 'EMSGSIZE' : 'EAGAIN',
      );
      if (sent < 0) return sent;
      for (const each of fdsIn(controlOf(message))) state.inFlight.add(inodeOf(each));
      if (namesSource(message)) loseAddress(fd);
      return sent;
    },
  };
}

/** `soshutdownlock_final`, and `getpeername`. */
function shuttingDownOnDarwin({ libc, real, number, fail }) {
  const unwritable = new Set();
  return {
    shutdown(fd, how) {
      if (how !== number('SHUT_WR')) {
        if (real.hasEnded(fd)) return fail('ENOTCONN');
        if (libc.shutdown(fd, number('SHUT_RD')) < 0) return -1;
      }
      if (how === number('SHUT_RD')) return 0;
      if (unwritable.has(inodeOf(fd))) return fail('ENOTCONN');
      unwritable.add(inodeOf(fd));
      return libc.shutdown(fd, number('SHUT_WR'));
    },
    getpeername: (fd, ...rest) =>
      unwritable.has(inodeOf(fd)) && real.hasEnded(fd) ? fail('EINVAL') : libc.getpeername(fd, ...rest),
  };
}

/** `tcp_input` drops a SYN for a socket that is bound, and neither listens nor is connected. */
function connectingOnDarwin({ headers, libc, real, number, fail }) {
  const bound = new Map();
  const isIdleOn =
    (port) =>
    ([fd, inode]) =>
      inodeOf(fd) === inode &&
      real.shapeOf(fd).type === 'stream' &&
      real.localAddress(fd).port === port &&
      real.remoteAddress(fd) === undefined &&
      !real.getInt(fd, number('SOL_SOCKET'), number('SO_ACCEPTCONN'));
  return {
    bind: (fd, ...rest) => (bound.set(fd, inodeOf(fd)), libc.bind(fd, ...rest)),
    connect(fd, address, length) {
      const { port } = decodeAddress(headers, address, real.interfaces);
      const isDropped = port && real.shapeOf(fd).type === 'stream' && [...bound].some(isIdleOn(port));
      // The wait for that is left out.
      return isDropped ? fail('ETIMEDOUT') : libc.connect(fd, address, length);
    },
  };
}

function darwin(tools, state) {
  const { headers, libc, number, msghdr, fail } = tools;
  const recvmsg = receiving(tools, 'darwin', state);
  const withoutSeqpacket =
    (call) =>
    (family, type, ...rest) =>
      (type & 0xf) === number('SOCK_SEQPACKET') ? fail('EPROTONOSUPPORT') : call(family, type, ...rest);
  return {
    ...sendingOnDarwin(tools, state),
    ...shuttingDownOnDarwin(tools),
    ...connectingOnDarwin(tools),
    socket: withoutSeqpacket(libc.socket),
    socketpair: withoutSeqpacket(libc.socketpair),
    recvmsg,
    recv(fd, bytes, length, flags) {
      const vector = headers.struct('iovec').encode({ iov_base: addressOf(bytes), iov_len: length });
      return recvmsg(fd, msghdr.encode({ msg_iov: addressOf(vector), msg_iovlen: 1 }), flags);
    },
  };
}

/** `ip6_ctloutput` takes no option of IPv4's. */
const settingOptions = ({ libc, real, number, fail }) => ({
  setsockopt: (fd, level, ...rest) =>
    level === number('IPPROTO_IP') && real.shapeOf(fd).family === 'ipv6'
      ? fail('EINVAL')
      : libc.setsockopt(fd, level, ...rest),
});

const SYSTEMS = { darwin: [darwin, createDarwinKernel], freebsd: [freebsd, createFreebsdKernel] };

/**
 * Until the test ends, the package calls that system's kernel over the stand-in. In the result, `isAtLimit` leaves no
 * room for descriptors, `nextSendFails` takes a code, and `flushed` has the addresses of the sockets that were ruined.
 */
export function behaveAs(system) {
  const [standIn, createKernel] = SYSTEMS[system];
  const tools = createTools();
  const state = { isAtLimit: false, nextSendFails: undefined, flushed: [], inFlight: new Set() };
  const libc = { ...tools.libc, ...settingOptions(tools), ...standIn(tools, state) };
  const none = Object.fromEntries(Object.keys(kernel()).map((name) => [name, undefined]));
  // The watch stays, since a thread has one way to wait.
  const { watch } = kernel();
  const built = createKernel({ headers: tools.headers, errors: errors(), libc });
  restrictKernel(built, platformFor(system, 'x64'), errors());
  withKernel({ ...none, ...built, watch });
  return state;
}
