import { show } from '../../platforms/base/arguments.js';
import type { Interfaces } from '../../platforms/base/socket.js';
import type { SystemErrors } from '../errors/system-errors.js';
import { declare, loadLibrary, type Pointer } from '../ffi/koffi.js';

interface InterfaceCalls {
  aliasToId(alias: string, id: Pointer): number;
  idToIndex(id: Pointer, index: Pointer): number;
  nameToIndex(name: string): number;
}

/** An interface has an alias, which `os.networkInterfaces()` shows, and a name such as `ethernet_32768`. Both serve. */
export function createWindowsInterfaces(errors: SystemErrors): Interfaces {
  let calls: InterfaceCalls | undefined;
  return {
    indexOf(name): number {
      calls ??= declare<InterfaceCalls>(loadLibrary('iphlpapi.dll'), {
        aliasToId: 'uint32_t ConvertInterfaceAliasToLuid(str16, void *)',
        idToIndex: 'uint32_t ConvertInterfaceLuidToIndex(void *, void *)',
        nameToIndex: 'uint32_t if_nametoindex(const char *)',
      });
      const [id, found] = [new BigUint64Array(1), new Uint32Array(1)];
      const isAlias = calls.aliasToId(name, id) === 0 && calls.idToIndex(id, found) === 0;
      const index = isAlias ? found[0] : calls.nameToIndex(name);
      if (index) return index;
      throw errors.refusal('ENODEV', 'if_nametoindex', `no network interface is named ${show(name)}`);
    },
    // Windows writes a zone as a number, and Node there reads no other kind.
    nameOf: () => undefined,
  };
}
