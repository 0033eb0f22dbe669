// The published types, as a strict project sees them with the oldest and the newest tools that the docs claim.
import { cpSync, symlinkSync, writeFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { join } from 'node:path';
import ts from 'typescript';
import { beforeEach, expect, test } from 'vitest';
import { npmPackages } from '../scripts/matrix/install.js';
import { languageService, typeErrors } from './support/compiler.js';
import { needs } from './support/needs.js';
import { PROJECT, saveProgram, start, temporaryFolder } from './support/programs.js';

const HEAD = `
import * as dgram from 'node:dgram';
import * as http from 'node:http';
import * as net from 'node:net';
import * as sw from 'sockwright';
import * as light from 'sockwright/options';
declare const socket: net.Socket;
declare const datagrams: dgram.Socket;
`;

const FITTING = `${HEAD}
declare const forTcp: sw.SocketOptions<'tcp'>;
declare const forUdp: sw.SocketOptions<'udp'>;
declare const forUnix: sw.SocketOptions<'unix'>;
declare const forAny: light.SocketOptions;
declare const config: sw.SocketConfig;
declare const preparation: sw.Preparation<'tcp'>;
declare const error: light.SocketError;

export async function main(): Promise<void> {
  for (const options of [forTcp, forUdp, forUnix, forAny, sw.resolveOptions(config)]) light.setOptions(socket, options);
  sw.setOptions(socket, forTcp);
  sw.setOptions(datagrams, forUdp);
  sw.prepare(socket, forTcp);
  sw.prepare(socket, forUnix);
  sw.prepare(socket, forAny);
  sw.prepare(socket, preparation);
  sw.prepare(http.createServer(), sw.resolveOptions(config)).closeIdleConnections();
  sw.prepare(new http.Agent(), sw.optional(forTcp).options);
  sw.prepare(datagrams, forUdp);
  sw.prepare(datagrams, light.optional(forUdp).options);
  sw.prepareConnector(net.connect, forTcp);
  sw.prepareConnector(net.connect, preparation);
  sw.tcp().options(forTcp).options(forAny).optional(sw.resolveOptions(config)).options(sw.optional(forTcp).options);
  sw.udp().options(forUdp);
  sw.unix().options(forUnix);
  sw.setDefaultOptions({ defaults: forTcp, connect: { defaults: sw.optional(forTcp).options } });
  await sw.withSocketOptions({ listen: forTcp, connect: preparation }, () => undefined);
  const builder: sw.TcpBuilder = sw.tcp();
  const group: sw.SocketGroup = await builder.group(2);
  light.getOption(group.duplicate(0), 'ttl');
  for (const name of sw.optional(forTcp).skipped) sw.supports(name);
  const same: sw.SocketError = error;
  if (same.code === 'EADDRINUSE' || same.code === 'ESOMETHINGELSE') same.code.toLowerCase();
  // @ts-expect-error it names a type, and no value
  void sw.TcpBuilder;
  // @ts-expect-error not for UDP
  sw.prepare(datagrams, { noDelay: true });
  // @ts-expect-error not for a stream
  sw.prepare(socket, { broadcast: true });
}
`;

/** Each call that takes options, with `%` in their place. */
const CALLS = [
  'sw.setOptions(socket, %)',
  'sw.optional(%)',
  'sw.tcp().options(%)',
  'sw.udp().optional(%)',
  'sw.prepare(socket, %)',
  'sw.prepare(datagrams, %)',
  'sw.prepareConnector(net.connect, %)',
  'sw.withSocketOptions({ listen: % }, () => 0)',
  'sw.setDefaultOptions({ defaults: % })',
  'sw.resolveOptions({ ports: { 80: % } })',
  "sw.supervise({ script: 'app.js', config: { connect: { defaults: % } } })",
];
const programWith = (options) => HEAD + CALLS.map((call) => `${call.replace('%', options)};\n`).join('');

beforeEach((t) => needs(t, 'toolchain'));

test.for([
  ['typescript@5.4', '@types/node@20'],
  ['typescript@7', '@types/node@26'],
])('with %s and %s, what one call gives is taken by the others', { timeout: 300_000 }, async (tools, t) => {
  needs(t, 'posix');
  const installed = npmPackages(`types-${tools[0].split('@')[1]}`, tools);
  const project = temporaryFolder();
  for (const name of ['package.json', 'dist'])
    cpSync(join(PROJECT, name), join(project, 'node_modules/sockwright', name), { recursive: true });
  symlinkSync(join(installed, '@types'), join(project, 'node_modules/@types'));
  const files = ['program.mts', 'program.cts'];
  for (const name of files) writeFileSync(join(project, name), FITTING);
  const compilerOptions = {
    strict: true,
    exactOptionalPropertyTypes: true,
    skipLibCheck: false,
    noEmit: true,
    target: 'es2022',
    lib: ['es2022'],
    module: 'nodenext',
    types: ['node'],
  };
  writeFileSync(join(project, 'tsconfig.json'), JSON.stringify({ compilerOptions, files }));
  const result = await start([process.execPath, join(installed, 'typescript/bin/tsc'), '-p', project]).ended;
  expect(result).toMatchObject({ stdout: '', stderr: '', code: 0 });
});

test('a misspelt option is named, and hovering shows the doc, in every call that takes options', () => {
  const [wrong, right] = [programWith('{ ttl: 9, reuseprot: true }'), programWith('{ reusePort: true }')];
  const files = [
    saveProgram(wrong, 'wrong.mts'),
    saveProgram(`${right}declare const e: sw.SocketError; e.code === '';`, 'right.mts'),
  ];
  const service = languageService(files);
  const messages = service
    .getSemanticDiagnostics(files[0])
    .map(({ messageText }) => ts.flattenDiagnosticMessageText(messageText, ' '));
  expect(messages).toEqual(CALLS.map(() => expect.stringContaining("'reuseprot'")));
  expect(typeErrors([files[1]], service)).toEqual([]);
  const docs = [...right.matchAll(/reusePort/g)].map(({ index }) =>
    ts.displayPartsToString(service.getQuickInfoAtPosition(files[1], index).documentation),
  );
  expect(docs).toEqual(CALLS.map(() => expect.stringContaining('share a port')));
  const offered = service.getCompletionsAtPosition(
    files[1],
    right.length + "declare const e: sw.SocketError; e.code === '".length,
    {},
  );
  expect(offered.entries.map(({ name }) => name)).toContain('EADDRINUSE');
});

test('the types export exactly the values that exist', () => {
  const source = `${HEAD}sw.tcp; light.setOption;`;
  const file = saveProgram(source, 'values.mts');
  const service = languageService([file]);
  for (const [use, entry] of [
    ['sw.', 'sockwright'],
    ['light.', 'sockwright/options'],
  ]) {
    const { entries } = service.getCompletionsAtPosition(file, source.lastIndexOf(use) + use.length, {});
    expect(entries.map(({ name }) => name).sort()).toEqual(
      Object.keys(createRequire(import.meta.url)(entry)).sort(),
    );
  }
});
