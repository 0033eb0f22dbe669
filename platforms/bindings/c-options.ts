/** The usual ways in which an option maps to C. */
import type { Headers } from '../base/headers.js';
import { hasCode, type SocketAccess } from '../base/socket.js';
import { BOOLEAN, decodeCString, type Scalar, SECONDS } from '../codecs/scalars.js';
import type { Binding, BindingSource } from './binding.js';

export const absent: BindingSource<never> = () => undefined;

type Calls<Value> = Omit<Binding<Value>, 'cNames'>;

/** A binding to one C option, on the systems that have it. */
export function cOption<Value>(
  levelName: string,
  optionName: string,
  create: (level: number, option: number, headers: Headers) => Calls<Value>,
): BindingSource<Value> {
  return (headers) => {
    const [level, option] = [headers.find(levelName), headers.options[optionName]];
    if (level === undefined || option === undefined) return undefined;
    return { cNames: [optionName], ...create(level, option, headers) };
  };
}

/** A binding with more said about it, which the short way to the kernel would not heed. */
export function amend<Value>(
  source: BindingSource<Value>,
  facts: Pick<Binding<NoInfer<Value>>, 'afterListen' | 'cures' | 'family' | 'perConnection' | 'sysctl'>,
): BindingSource<Value> {
  return (headers) => {
    const binding = source(headers);
    return binding && { ...binding, ...facts, plainInt: undefined };
  };
}

/** An emulator that does not know an option passes on only the first four bytes of the reply. */
export function cutShort(socket: SocketAccess): Error {
  return socket.refusal('ENOTSUP', 'getsockopt', 'the kernel cut its reply short');
}

/** For a value of which a part is of no use. */
export function getWhole(socket: SocketAccess, level: number, option: number, size: number): Buffer {
  const bytes = socket.getBytes(level, option, size);
  if (bytes.length < size) throw cutShort(socket);
  return bytes;
}

export function int<Value>(
  levelName: string,
  optionName: string,
  source: Scalar<Value> | ((headers: Headers) => Scalar<Value>),
): BindingSource<Value> {
  return cOption(levelName, optionName, (level, option, headers) => {
    const scalar = typeof source === 'function' ? source(headers) : source;
    return {
      get: (socket): Value => scalar.fromInt(socket.getInt(level, option)),
      set: (socket, value): void => socket.setInt(level, option, scalar.toInt(value)),
      plainInt: { level, option, scalar },
    };
  });
}

export function flag(levelName: string, optionName: string): BindingSource<boolean> {
  return int(levelName, optionName, BOOLEAN);
}

/** A C string in a field of `size` bytes. */
export function cString(levelName: string, optionName: string, size: number): BindingSource<string> {
  return cOption(levelName, optionName, (level, option) => ({
    get(socket): string {
      const bytes = socket.getBytes(level, option, size);
      if (bytes.length > 0 && !bytes.includes(0)) throw cutShort(socket);
      return decodeCString(bytes);
    },
    set: (socket, value): void => socket.setBytes(level, option, Buffer.from(`${value}\0`)),
  }));
}

/** A string option for which `null` stands for the empty string. */
export function emptyAsNull(source: BindingSource<string>): BindingSource<string | null> {
  return (headers) => {
    const binding = source(headers);
    return (
      binding && {
        cNames: binding.cNames,
        get: (socket): string | null => binding.get(socket) || null,
        set: (socket, value): void => binding.set?.(socket, value ?? ''),
      }
    );
  };
}

export function linger(optionName: string): BindingSource<number | null> {
  return cOption<number | null>('SOL_SOCKET', optionName, (level, option, headers) => {
    const struct = headers.struct('linger');
    return {
      get(socket): number | null {
        const bytes = getWhole(socket, level, option, struct.size);
        return struct.read(bytes, 'l_onoff') ? SECONDS.fromInt(struct.read(bytes, 'l_linger')) : null;
      },
      set(socket, ms): void {
        const fields = { l_onoff: ms === null ? 0 : 1, l_linger: SECONDS.toInt(ms ?? 0) };
        socket.setBytes(level, option, struct.encode(fields));
      },
    };
  });
}

/** An option with one C name for IPv4 and another for IPv6. A dual-stack socket carries both kinds of traffic. */
export function twins<Value>(
  forIpv4: BindingSource<Value>,
  forIpv6: BindingSource<Value>,
): BindingSource<Value> {
  return (headers) => {
    const [ipv4, ipv6] = [forIpv4(headers), forIpv6(headers)];
    if (!ipv4 || !ipv6) return undefined;
    const own = (socket: SocketAccess): Binding<Value> => (socket.family === 'ipv6' ? ipv6 : ipv4);
    return {
      cNames: [...ipv4.cNames, ...ipv6.cNames],
      get: (socket): Value => own(socket).get(socket),
      set(socket, value): void {
        own(socket).set?.(socket, value);
        if (socket.family !== 'ipv6') return;
        try {
          ipv4.set?.(socket, value);
        } catch (error) {
          // This is how a system says that its IPv6 sockets take no IPv4 options.
          if (!hasCode(error, 'EINVAL', 'ENOPROTOOPT')) throw error;
        }
      },
    };
  };
}

/** `twins` for two C ints with the same meaning. */
export function ipInt<Value>(
  ipv4Name: string,
  ipv6Name: string,
  scalar: Scalar<Value> | ((headers: Headers) => Scalar<Value>),
): BindingSource<Value> {
  return twins(int('IPPROTO_IP', ipv4Name, scalar), int('IPPROTO_IPV6', ipv6Name, scalar));
}
