// Reads options with a C program that takes its numbers from this machine's headers, and none from the package.
import { execFileSync, spawnSync } from 'node:child_process';
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { descriptorOf } from 'sockwright';
import { afterAll } from 'vitest';

/** Newer than some C libraries' headers. These are the kernel's numbers on every architecture that Node has. */
const RECENT = { IP_LOCAL_PORT_RANGE: 51, SO_RCVMARK: 75, IPV6_MULTICAST_ALL: 29, IPV6_FREEBIND: 78 };

function levelOf(name) {
  const [prefix] = name.split('_');
  return prefix === 'SO' ? 'SOL_SOCKET' : `IPPROTO_${prefix}`;
}

const source = (names) => `
  #define _GNU_SOURCE
  #include <errno.h>
  #include <netinet/in.h>
  #include <netinet/tcp.h>
  #include <netinet/udp.h>
  #include <stdio.h>
  #include <string.h>
  #include <sys/socket.h>
  ${Object.entries(RECENT)
    .map(([name, number]) => `#ifndef ${name}\n#define ${name} ${number}\n#endif`)
    .join('\n')}

  static int show(int level, int option, socklen_t length) {
    unsigned char value[4096];
    if (getsockopt(3, level, option, value, &length) < 0) return errno == ENOPROTOOPT ? 2 : 1;
    fwrite(value, 1, length, stdout);
    return 0;
  }

  int main(int count, char **arguments) {
    int length;
    if (count != 3 || sscanf(arguments[2], "%d", &length) != 1) return 1;
    ${names.map((name) => `if (!strcmp(arguments[1], "${name}")) return show(${levelOf(name)}, ${name}, length);`).join('\n')}
    return 1;
  }
`;

/**
 * Returns `read(target, cName, size)`, which gives the option's bytes, or `undefined` if the kernel does not know it.
 * The program is compiled on the first read.
 */
export function cWitness(names) {
  let folder;
  afterAll(() => folder && rmSync(folder, { recursive: true }));
  return (target, name, size = 4) => {
    if (!folder) {
      folder = mkdtempSync(join(tmpdir(), 'sw-witness-'));
      execFileSync('cc', ['-x', 'c', '-o', join(folder, 'witness'), '-'], {
        input: source([...new Set(names)]),
      });
    }
    const stdio = ['ignore', 'pipe', 'inherit', descriptorOf(target)];
    const { status, stdout } = spawnSync(join(folder, 'witness'), [name, `${size}`], { stdio });
    if (status !== 0 && status !== 2) throw new Error(`The witness could not read ${name}`);
    return status === 0 ? stdout : undefined;
  };
}
