/** Opens the socket of a prepared server. Unlike a builder it cannot wait: `address()` works as soon as `listen` returns. */
import type { Server } from 'node:net';
import { type IpListen, padsAbstractNames } from '../../native/node/before-listen.js';
import { removeSocketFile } from '../../native/node/socket-file.js';
import type { IpFamily, SocketAddress, SocketFamily } from '../../platforms/socket.js';
import { optionNamed } from '../options/option.js';
import { applySettings, mergeSettings, type Settings } from '../options/settings.js';
import { isAbstract, padAbstractName, parseUnixPath } from '../sockets/address.js';
import { meansNoIpv6, withBindDefaults } from '../sockets/binding.js';
import { Cancellation } from '../sockets/cancellation.js';
import { Descriptor } from '../sockets/descriptor.js';
import { bind, listen } from '../sockets/operations.js';
import { openSlotListener } from '../sockets/plans/slot.js';
import { checkUnixPathSupported, toAddressInfo } from '../sockets/resolve.js';
import { type Recipe, runConfigurers } from './recipe.js';

export function closeWithFile(descriptor: Descriptor): void {
  if (descriptor.isOpen && descriptor.file !== undefined) removeSocketFile(descriptor.file);
  descriptor.close();
}

function openListener(
  recipe: Recipe,
  family: SocketFamily,
  address: SocketAddress,
  backlog: number,
): Descriptor {
  const descriptor = Descriptor.open(family, 'stream');
  try {
    const socket = descriptor.view('setsockopt');
    applySettings(socket, recipe.settings);
    runConfigurers(recipe, socket);
    bind(descriptor, address);
    listen(descriptor, backlog);
    return descriptor;
  } catch (error) {
    closeWithFile(descriptor);
    throw error;
  }
}

/** The recipe's options, over those that were passed to `listen`. */
function withListenOptions(recipe: Recipe, where: IpListen): Recipe {
  const asked: Settings = [
    ...(where.reusePort ? [{ option: optionNamed('reusePort'), value: true }] : []),
    ...(where.ipv6Only && where.family !== 'ipv4' ? [{ option: optionNamed('ipv6Only'), value: true }] : []),
  ];
  return { ...recipe, settings: mergeSettings(asked, recipe.settings) };
}

export function openIpListener(recipe: Recipe, where: IpListen, backlog: number): Descriptor {
  const open = (family: IpFamily): Descriptor => {
    const settings = withBindDefaults(withListenOptions(recipe, { ...where, family }).settings, family);
    return openListener({ ...recipe, settings }, family, toAddressInfo(where, family, 'local'), backlog);
  };
  try {
    return open(where.family ?? 'ipv6');
  } catch (error) {
    if (where.family === undefined && meansNoIpv6(error)) return open('ipv4');
    throw error;
  }
}

export function openUnixListener(recipe: Recipe, path: string, backlog: number): Descriptor {
  const checked = checkUnixPathSupported(parseUnixPath(path));
  const address = isAbstract(checked) && padsAbstractNames() ? padAbstractName(checked) : checked;
  return openListener(recipe, 'unix', address, backlog);
}

/** The supervisor's socket for this worker, or `undefined` if the server has to bind for itself. */
export function openSlot(
  server: Server,
  recipe: Recipe,
  where: IpListen,
  backlog: number | undefined,
): Promise<Descriptor> | undefined {
  const { host, family, port } = where;
  const plan = { ...withListenOptions(recipe, where), local: { host, family, port }, backlog };
  return openSlotListener(server, plan, new Cancellation());
}
