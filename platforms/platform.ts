/** The one interface behind which the systems differ. */
import { Headers } from './base/headers.js';
import type { PlatformName, SocketAccess } from './base/socket.js';
import type { Binding, BindingSource } from './bindings/binding.js';
import type { LastTraffic } from './bindings/last-traffic.js';
import { catalogue, type OptionName } from './catalogue/index.js';
import type { FeatureName } from './features.js';
import type { Refusal } from './refusals.js';
import { tablesFor } from './tables.js';

/** What a system's module states. The rest follows from its headers. */
export interface PlatformDefinition {
  readonly name: PlatformName;
  /** The name that people use, for messages. */
  readonly title: string;
  /** The features that its recent releases have. */
  readonly features: readonly FeatureName[];
  /** Sandboxes imitate it, and accept options that they do not have. So an option is tried before its first use. */
  readonly isImitated?: true;
  readonly hasAbstractUnixSockets: boolean;
  /** Whether an IPv6 socket joins an IPv4 group by its mapped address, and not through IPv4's own options. */
  readonly mapsIpv4Groups?: true;
  /** Whether it joins a group only for every source, and takes IPv4's interface only by its address. */
  readonly joinsPlainly?: true;
  /** Whether only one process at a time can wait on a socket. Processes can then share a TCP listener, and nothing else. */
  readonly sharesByTurns?: true;
  /** Whether a signal from another process ends a process at once, whatever its name and whatever handler there is. */
  readonly lacksSignals?: true;
  /** Whether a path that Node listens on names a pipe, and not a Unix socket. */
  readonly hasNamedPipes?: true;
  /** What it refuses of the options and sockets that it has. */
  readonly refusals: readonly Refusal[];
  /** Whether it sends a datagram without regard to the source address and type of service that are named for it. */
  readonly ignoresSendControl?: true;
  /** Whether a peek at a Unix stream shows only its first write, and `poll` may not tell of an end behind unread bytes. */
  readonly hasShortPeek?: true;
  /** The options that a connection does not inherit from its listener. Absent where that has not been tested. */
  readonly notInherited?: readonly OptionName[] | undefined;
  /** Tells when a TCP connection last carried data, and which way. Absent where the kernel does not record that. */
  readonly lastTraffic?: ((socket: SocketAccess, headers: Headers) => LastTraffic | undefined) | undefined;
  /** The options whose unit, size or meaning differs from the catalogue's. */
  readonly overrides: { readonly [Name in OptionName]?: BindingSource<unknown> };
}

export interface Platform extends Omit<PlatformDefinition, 'overrides'> {
  readonly headers: Headers;
  /** How an option is read and written here, or `undefined` if this system lacks it. */
  binding(name: OptionName): Binding<unknown> | undefined;
}

/** `undefined` for an architecture that has no tables. */
export function createPlatform(definition: PlatformDefinition, architecture: string): Platform | undefined {
  const { overrides, ...facts } = definition;
  const tables = tablesFor(definition.name, architecture);
  if (!tables) return undefined;
  const headers = new Headers(...tables);
  const bindings = new Map<OptionName, Binding<unknown> | undefined>();
  return {
    ...facts,
    headers,
    binding(name): Binding<unknown> | undefined {
      if (!bindings.has(name)) bindings.set(name, (overrides[name] ?? catalogue[name].binding)(headers));
      return bindings.get(name);
    },
  };
}
