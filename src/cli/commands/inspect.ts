import { INT32_MAX, show } from '../../../platforms/base/arguments.js';
import { joinHostAndPort, type SocketAddress } from '../../../platforms/base/socket.js';
import { escapeControls, showText } from '../../config/show-text.js';
import { differencesFromNew, type NamedValue } from '../../inspect/differences.js';
import { type Inspection, inspectProcess } from '../../inspect/inspect.js';
import type { InspectedSocket } from '../../inspect/read-socket.js';
import { type Command, EXIT, UsageError } from '../command.js';
import { paint, print, wrap } from '../output.js';

const HEADINGS = ['fd', 'type', 'state', 'recv-q', 'send-q', 'local', 'remote'];
/** An IPv6 address with its port fits. One long path must not widen every row. */
const WIDEST_COLUMN = 47;
const INDENT = '    ';
const OPTIONS_WIDTH = 96;
const OTHER_NETWORK =
  'It is in another network namespace, which only root may enter. So its options are compared with the defaults of this one.';

function wholeNumber(text: string, name: string, max: number): number {
  if (/^\d{1,10}$/.test(text) && Number(text) >= 1 && Number(text) <= max) return Number(text);
  throw new UsageError(`${name} must be a whole number from 1 to ${max}; received ${show(text)}`);
}

/** JSON has no integer as wide as a cookie. It would also leave some characters raw that a terminal acts on. */
const toJson = (value: unknown): string =>
  escapeControls(
    JSON.stringify(value, (_, each: unknown) => (typeof each === 'bigint' ? `${each}` : each)),
  );

/** One socket to a line, since the whole could be longer than a string may be. */
function printAsJson(pid: number, { sockets }: Inspection): void {
  print([`{"pid":${pid},"sockets":[`]);
  sockets.forEach((socket, index) => print([toJson(socket) + (index < sockets.length - 1 ? ',' : '')]));
  print([']}']);
}

function showAddress(end: SocketAddress | null): string {
  if (!end) return '-';
  if (typeof end === 'object') return showText(joinHostAndPort(end.address, end.port));
  // Node 20 pads an abstract name with NULs.
  return showText(end.replace(/^\0/, '@').replace(/\0+$/, ''));
}

function cellsOf({ fd, type, local, remote, options }: InspectedSocket): string[] {
  const { tcpInfo, acceptsConnections, acceptQueue, memoryInfo } = options;
  const state =
    tcpInfo?.state ?? (acceptsConnections ? 'listen' : remote === null ? 'unconnected' : 'connected');
  // The other figure of a UDP socket is the size of its next datagram alone.
  const received = type === 'udp' ? memoryInfo?.receiveQueued : options.receiveQueueBytes;
  const queues = acceptQueue ? [acceptQueue.length, acceptQueue.limit] : [received, options.sendQueueBytes];
  return [
    `${fd}`,
    type,
    state,
    ...queues.map((count) => `${count ?? '-'}`),
    showAddress(local),
    showAddress(remote),
  ];
}

function optionLines({ options }: InspectedSocket, showsAll: boolean): string[] {
  const list = (values: readonly NamedValue[]): string =>
    values
      .toSorted(([a], [b]) => (a < b ? -1 : 1))
      .map(([name, value]) => `${name}=${toJson(value)}`)
      .join(' ');
  const lines = (text: string): string[] =>
    text ? wrap(text, OPTIONS_WIDTH).map((line) => INDENT + line) : [];
  const dim = (text: string): string[] => lines(text).map((line) => paint('dim', line));
  if (showsAll) return lines(list(Object.entries(options)));
  const differences = differencesFromNew(options);
  if (!differences)
    return dim('there is no new socket of this kind to compare with; --all shows its options');
  const { set, tuned } = differences;
  return [...lines(list(set)), ...dim(tuned.length > 0 ? `set or tuned by the kernel: ${list(tuned)}` : '')];
}

function printAsTable(
  pid: number,
  inspection: Inspection,
  port: number | undefined,
  showsAll: boolean,
): void {
  const { name, sockets, sharesNetwork } = inspection;
  const count = `${sockets.length} socket${sockets.length === 1 ? '' : 's'}`;
  print([
    `Process ${pid} (${showText(name)}) has ${count}${port === undefined ? '' : ` with port ${port}`}.`,
  ]);
  if (sockets.length === 0) return;
  if (!sharesNetwork && !showsAll) print(wrap(OTHER_NETWORK));
  const rows = sockets.map(cellsOf);
  const widths = HEADINGS.map((heading, column) =>
    rows
      .map((row) => row[column]?.length ?? 0)
      .reduce((widest, width) => (width > WIDEST_COLUMN ? widest : Math.max(widest, width)), heading.length),
  );
  const aligned = (cells: readonly string[]): string =>
    cells
      .map((cell, column) => cell.padEnd(widths[column] ?? 0))
      .join('  ')
      .trimEnd();
  print(['', paint('bold', aligned(HEADINGS))]);
  sockets.forEach((socket, index) => print([aligned(rows[index] ?? []), ...optionLines(socket, showsAll)]));
}

export const inspect: Command = {
  summary: "Show a process's sockets and the options that they really have, on Linux",
  operands: 'PID',
  flags: {
    port: { value: 'N', description: 'Show only the sockets that have this port at either end' },
    all: { description: "Show every option, and not only those that differ from a new socket's" },
    json: {
      description: 'Print { pid, sockets: [{ fd, type, local, remote, options }] }, with every option',
    },
  },
  notes: [
    'The process may be written in any language, and goes on undisturbed. This needs the right to trace it, as a debugger does.',
    "A TCP listener's recv-q is the number of connections that wait to be accepted, and its send-q is the backlog.",
  ],
  run(invocation) {
    const [operand, ...others] = invocation.operands;
    if (operand === undefined || others.length > 0) throw new UsageError('inspect takes one PID');
    const pid = wholeNumber(operand, 'PID', INT32_MAX);
    const flag = invocation.value('port');
    const port = flag === undefined ? undefined : wholeNumber(flag, '--port', 65_535);
    const inspection = inspectProcess(pid, port);
    if (invocation.has('json')) printAsJson(pid, inspection);
    else printAsTable(pid, inspection, port, invocation.has('all'));
    return EXIT.fine;
  },
};
