/**
 * Whether an option that the kernel has accepted is really there. A sandbox that imitates Linux, as gVisor does, accepts
 * options that it does not have, and answers for some with made-up values.
 */
import { isDeepStrictEqual } from 'node:util';
import type { SocketRef } from '../../native/socket-ref.js';
import { platform } from '../../native/system.js';
import { hasCode } from '../../platforms/base/socket.js';
import type { AcceptQueue } from '../../platforms/bindings/accept-queue.js';
import type { Binding } from '../../platforms/bindings/binding.js';
import { catalogue, type OptionName } from '../../platforms/catalogue/index.js';
import type { Sandbox } from './trial.js';

/** It gets a new socket, and may throw the kernel's refusal. */
type Proof = (socket: SocketRef, binding: Binding<unknown>, sandbox: Sandbox) => boolean;

const changesBuffer =
  (cName: string): Proof =>
  (socket, binding) => {
    const { headers } = platform();
    const read = (): number => socket.getInt(headers.number('SOL_SOCKET'), headers.number(cName));
    const before = read();
    binding.set?.(socket, before);
    // Linux doubles what it is given.
    return read() !== before;
  };

function isRefusedWith(code: string, call: () => unknown): boolean {
  try {
    call();
    return false;
  } catch (error) {
    if (hasCode(error, code)) return true;
    throw error;
  }
}

/** For the options that reading back does not prove. */
const PROOFS: { readonly [Name in OptionName]?: Proof } = {
  acceptQueue(socket, binding, sandbox) {
    sandbox.listen(socket);
    return (binding.get(socket) as AcceptQueue).limit > 0;
  },
  // gVisor names the caller itself as the peer of any socket.
  peerCredentials: (socket, binding) => isRefusedWith('ENOTCONN', () => binding.get(socket)),
  forceReceiveBufferSize: changesBuffer('SO_RCVBUF'),
  forceSendBufferSize: changesBuffer('SO_SNDBUF'),
  // All but recent kernels read it back only once the socket is connected.
  maxSegmentSize(socket, binding) {
    binding.set?.(socket, catalogue.maxSegmentSize.example);
    return true;
  },
};

/** Node loads its deep comparison at the first call, and most values are numbers or booleans. */
const isSame = (a: unknown, b: unknown): boolean =>
  typeof a === 'object' ? isDeepStrictEqual(a, b) : a === b;

/** `socket` must be new. */
export function proveOption(
  name: OptionName,
  socket: SocketRef,
  binding: Binding<unknown>,
  sandbox: Sandbox,
): boolean {
  const proof = PROOFS[name];
  if (proof) return proof(socket, binding, sandbox);
  const { access, example, exampleReadsAs = example } = catalogue[name];
  if (access === 'write') binding.set?.(socket, example);
  if (access !== 'both') return true;
  const before = binding.get(socket);
  const isSwitch = typeof before === 'boolean';
  binding.set?.(socket, isSwitch ? !before : example);
  const after = binding.get(socket);
  // A sysctl may have made the example the default.
  return !isSame(after, before) || (!isSwitch && isSame(after, exampleReadsAs));
}
