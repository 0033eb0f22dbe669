import { INT32_MAX, show } from '../../../platforms/base/arguments.js';
import { joinHostAndPort, type SocketAddress } from '../../../platforms/base/socket.js';
import { escapeControls, showText } from '../../config/show-text.js';
import type { NamedValue } from '../../inspect/differences.js';
import type { Finding } from '../../inspect/findings/finding.js';
import { type Inspection, inspectProcess } from '../../inspect/inspect.js';
import type { InspectedProcess } from '../../inspect/read-process.js';
import type { InspectedSocket } from '../../inspect/read-socket.js';
import { type Command, EXIT, UsageError } from '../command.js';
import { messageOf, paint, print, printError, table, wrap } from '../output.js';
import { counted } from '../wording.js';

const HEADINGS = ['fd', 'type', 'state', 'recv-q', 'send-q', 'local', 'remote'];
/** An IPv6 address with its port fits. One long path must not widen every row. */
const WIDEST_COLUMN = 47;
/** It holds the place of a longer address. No cell has it, since addresses are escaped. */
const PLACEHOLDER = '\0';
const MOST_FDS_SHOWN = 8;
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
  escapeControls(JSON.stringify(value, (_, each: unknown) => (typeof each === 'bigint' ? `${each}` : each)));

/** One socket to a line, since the whole could be longer than a string may be. */
function printAsJson(pid: number, { findings, children, processes }: Inspection, withPids: boolean): void {
  const sockets = processes.flatMap((each) =>
    each.sockets.map(({ fd, type, local, remote, options }) => ({
      ...(withPids && { pid: each.pid }),
      fd,
      type,
      local,
      remote,
      options,
    })),
  );
  const family = children.length > 0 ? `"children":${toJson(children)},` : '';
  print([`{"pid":${pid},"findings":${toJson(findings)},${family}"sockets":[`]);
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

function optionLines(owner: InspectedProcess, socket: InspectedSocket, showsAll: boolean): string[] {
  const list = (values: readonly NamedValue[]): string =>
    values
      .toSorted(([a], [b]) => (a < b ? -1 : 1))
      .map(([name, value]) => `${name}=${toJson(value)}`)
      .join(' ');
  const lines = (text: string): string[] =>
    text ? wrap(text, OPTIONS_WIDTH).map((line) => INDENT + line) : [];
  const dim = (text: string): string[] => lines(text).map((line) => paint('dim', line));
  if (showsAll) return lines(list(Object.entries(socket.options)));
  const differences = owner.differencesOf(socket);
  if (!differences)
    return dim('there is no new socket of this kind to compare with; --all shows its options');
  const { set, tuned } = differences;
  return [...lines(list(set)), ...dim(tuned.length > 0 ? `set or tuned by the kernel: ${list(tuned)}` : '')];
}

function printFinding({ code, message, pid, fds }: Finding): void {
  const more = fds.length > MOST_FDS_SHOWN ? ` and ${fds.length - MOST_FDS_SHOWN} more` : '';
  const where = fds.length > 0 ? `, fd ${fds.slice(0, MOST_FDS_SHOWN).join(', ')}${more}` : '';
  print([
    `${paint('yellow', code)} (process ${pid}${where})`,
    ...table([[escapeControls(message)]], INDENT),
    '',
  ]);
}

/** One line for the headings, and one for each socket. */
function alignedRows(sockets: readonly InspectedSocket[]): string[] {
  const rows = [HEADINGS, ...sockets.map(cellsOf)];
  const isLong = (cell: string): boolean => cell.length > WIDEST_COLUMN;
  // The last column is the one that gets wrapped, so an empty one keeps each path whole.
  const lines = table(rows.map((row) => [...row.map((cell) => (isLong(cell) ? PLACEHOLDER : cell)), '']));
  return lines.map((line, index) => {
    const long = rows[index]?.filter(isLong) ?? [];
    return line.replaceAll(PLACEHOLDER, () => long.shift() ?? '');
  });
}

function printProcess(inspected: InspectedProcess, port: number | undefined, showsAll: boolean): void {
  const { pid, name, sockets, sharesNetwork } = inspected;
  const count = counted(sockets.length, 'socket');
  print([
    `Process ${pid} (${showText(name)}) has ${count}${port === undefined ? '' : ` with port ${port}`}.`,
  ]);
  if (sockets.length === 0) return;
  if (!sharesNetwork && !showsAll) print(wrap(OTHER_NETWORK));
  const [headings = '', ...rows] = alignedRows(sockets);
  print(['', paint('bold', headings)]);
  sockets.forEach((socket, index) => print([rows[index] ?? '', ...optionLines(inspected, socket, showsAll)]));
}

function printAsText({ findings, processes }: Inspection, port: number | undefined, showsAll: boolean): void {
  findings.forEach(printFinding);
  processes.forEach((each, index) => {
    if (index > 0) print(['']);
    printProcess(each, port, showsAll);
  });
}

function mentionChildren({ children: { length } }: Inspection): void {
  if (length === 0) return;
  print([
    '',
    `It has ${length === 1 ? '1 child' : `${length} children`}, whose sockets --children would show too.`,
  ]);
}

function announceWatch(): void {
  if (process.stderr.isTTY)
    print([paint('dim', 'Watching its sockets for a few seconds...', process.stderr)], process.stderr);
}

export const inspect: Command = {
  summary: "Show what is wrong with a process's sockets, and their real options, on Linux",
  operands: 'PID',
  flags: {
    children: { description: "Cover the process's descendants too, such as a supervisor's workers" },
    port: { value: 'N', description: 'Show only the sockets that have this port at either end' },
    all: { description: "Show every option, and not only those that differ from a new socket's" },
    json: { description: 'Print { pid, findings, sockets }, with every option' },
  },
  notes: [
    'The process may be written in any language, and goes on undisturbed. This needs the right to trace it, as a debugger does.',
    'The output opens with findings, if there are any. Sockets that seem stuck are first watched for up to 5 seconds.',
    "A TCP listener's recv-q is the number of connections that wait to be accepted, and its send-q is the backlog.",
  ],
  async run(invocation) {
    const [operand, ...others] = invocation.operands;
    if (operand === undefined || others.length > 0) throw new UsageError('inspect takes one PID');
    const pid = wholeNumber(operand, 'PID', INT32_MAX);
    const flag = invocation.value('port');
    const port = flag === undefined ? undefined : wholeNumber(flag, '--port', 65_535);
    const withDescendants = invocation.has('children');
    const inspection = await inspectProcess(pid, { port, withDescendants, onWatch: announceWatch });
    if (invocation.has('json')) printAsJson(pid, inspection, withDescendants);
    else {
      printAsText(inspection, port, invocation.has('all'));
      if (!withDescendants) mentionChildren(inspection);
    }
    for (const error of inspection.failures) printError(messageOf(error));
    return inspection.failures.length > 0 ? EXIT.failed : EXIT.fine;
  },
};
