import { platform as thisPlatform } from '../../../native/system.js';
import type { PlatformName } from '../../../platforms/base/socket.js';
import { PLATFORM_NAMES } from '../../../platforms/index.js';
import { checkPlatformName } from '../../../platforms/names.js';
import { optionsOnPort, type SocketConfig } from '../../config/resolve.js';
import { reviewConfigFile } from '../../config/review.js';
import { showText } from '../../config/show-text.js';
import { optionNamed } from '../../options/option.js';
import { asUsage, type Command, EXIT, UsageError } from '../command.js';
import { print, printError, printJson, table } from '../output.js';
import { escapeControls } from '../wording.js';

type Options = Readonly<Record<string, unknown>>;

/** What the top of a config, or its `connect`, gives each port. */
interface Resolved {
  readonly ports: Readonly<Record<string, Options>>;
  readonly otherPorts: Options;
}

type Result =
  | { readonly valid: false }
  | { readonly valid: true; readonly listen: Resolved; readonly connect: Resolved | undefined };

function platformsIn(lists: readonly string[]): PlatformName[] {
  if (lists.length === 0) return [thisPlatform().name];
  const names = lists.flatMap((list) => list.split(',').map((name) => name.trim()));
  const expanded = names.flatMap((name): readonly string[] => (name === 'all' ? PLATFORM_NAMES : [name]));
  return asUsage(() => [...new Set(expanded.map(checkPlatformName))]);
}

function resolve(layers: SocketConfig, platform: PlatformName): Resolved {
  const on = (port?: number): Options =>
    Object.fromEntries(
      Object.entries(optionsOnPort(layers, port, platform)).map(([name, value]) => [
        name,
        optionNamed(name).withoutSecrets(value),
      ]),
    );
  return {
    ports: Object.fromEntries(Object.keys(layers.ports ?? {}).map((port) => [port, on(Number(port))])),
    otherPorts: on(),
  };
}

function describe(options: Options): string {
  return (
    Object.entries(options)
      .map(([name, value]) => `${name}=${escapeControls(JSON.stringify(value))}`)
      .join(' ') || 'no options'
  );
}

function rowsOf({ ports, otherPorts }: Resolved, prefix: string): string[][] {
  const named = Object.entries(ports).map(([port, options]) => [`${prefix}port ${port}`, describe(options)]);
  return [...named, [prefix + (named.length > 0 ? 'other ports' : 'every port'), describe(otherPorts)]];
}

const KEEP_ALIVE_TIMERS = ['keepAliveIdleMs', 'keepAliveIntervalMs', 'keepAliveProbes'];

/** What is valid, but unlikely to do what its author wants. */
function notesOn(results: readonly Result[]): string[] {
  const parts = results.flatMap((result) =>
    result.valid ? [result.listen, result.connect ?? []].flat() : [],
  );
  const everyPort = parts.flatMap(({ ports, otherPorts }) => [...Object.values(ports), otherPorts]);
  return KEEP_ALIVE_TIMERS.filter((name) =>
    everyPort.some((options) => name in options && options.keepAlive === undefined),
  ).map((name) => `${name} alone turns nothing on; add keepAlive, unless the program turns it on itself`);
}

export const check: Command = {
  summary: 'Check a config file for any system, and show the options that each port gets',
  operands: 'FILE',
  flags: {
    platform: {
      value: 'P',
      description: `Any of ${PLATFORM_NAMES.join(', ')}, separated with commas, or all; this system by default`,
    },
    json: { description: 'Print { file, valid, faults, platforms }, and notes if there are any' },
  },
  run(invocation) {
    const [path, ...others] = invocation.operands;
    if (path === undefined || others.length > 0) throw new UsageError('check takes one FILE');
    const platforms = platformsIn(invocation.values('platform'));
    const { config, faults } = reviewConfigFile(path, platforms);
    const results = platforms.map((name): [PlatformName, Result] => {
      if (faults.some((fault) => fault.platforms.includes(name))) return [name, { valid: false }];
      const connect = config.connect && resolve(config.connect, name);
      return [name, { valid: true, listen: resolve(config, name), connect }];
    });
    const valid = faults.length === 0;
    const notes = notesOn(results.map(([, result]) => result));
    if (invocation.has('json')) {
      printJson({
        file: path,
        valid,
        faults,
        ...(notes.length > 0 && { notes }),
        platforms: Object.fromEntries(results),
      });
      return valid ? EXIT.fine : EXIT.failed;
    }
    for (const [name, result] of results) {
      if (!result.valid) continue;
      const { listen, connect } = result;
      const rows = [...rowsOf(listen, ''), ...(connect ? rowsOf(connect, 'connect to ') : [])];
      print([`${showText(path)} is valid for ${name}`, ...table(rows, '  ')]);
    }
    print(notes.map((note) => `Note: ${note}`));
    for (const { message, platforms: on } of faults)
      printError(on.length === platforms.length ? message : `${message} (for ${on.join(', ')})`);
    return valid ? EXIT.fine : EXIT.failed;
  },
};
