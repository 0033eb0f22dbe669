// Reads sockets from outside the library, since a getter and a setter can share a mistake.
import { execFileSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { descriptorOf } from 'sockwright';
import { findTool } from './needs.js';

const READ_OPTION = `
import socket, sys
number = lambda name: int(name) if name.isdigit() else getattr(socket, name)
print(socket.socket(fileno=3).getsockopt(number(sys.argv[1]), number(sys.argv[2]), int(sys.argv[3])).hex())
`;

/** An option's bytes as Python reads them. Level and option are names in Python's socket module, or numbers. */
export function rawBytes(target, level, option, size) {
  const stdio = ['ignore', 'pipe', 'inherit', descriptorOf(target)];
  const hex = execFileSync('python3', ['-S', '-c', READ_OPTION, `${level}`, `${option}`, `${size}`], {
    stdio,
    encoding: 'utf8',
  });
  return Buffer.from(hex.trim(), 'hex');
}

export const rawInt = (target, level, option) => rawBytes(target, level, option, 4).readInt32LE();

/** The lines that `ss` prints for these arguments. */
export function ss(...args) {
  return execFileSync(findTool('ss'), ['-Hn', ...args], { encoding: 'utf8' })
    .split('\n')
    .filter(Boolean);
}

/** The backlog of each TCP listener at an address. */
export function backlogsAt({ address, family, port }) {
  const host = family === 'IPv6' ? `[${address}]` : address;
  return ss('-tl', `src ${host}:${port}`).map((line) => Number(line.split(/\s+/)[2]));
}

/** Linux's `O_NONBLOCK | O_CLOEXEC`. */
export const NONBLOCK_CLOEXEC = 0o2004000;

/** Linux only: a descriptor's open flags. */
export const flagsOf = (fd) =>
  parseInt(/flags:\s+(\d+)/.exec(readFileSync(`/proc/self/fdinfo/${fd}`, 'utf8'))[1], 8);
