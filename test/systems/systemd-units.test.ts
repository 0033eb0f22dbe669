// The units of docs/sharing/deployment.md, as the page gives them, under the systemd of the matrix's virtual machine.
import { execFile } from 'node:child_process';
import { cpSync, mkdirSync, readFileSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { promisify } from 'node:util';
import { beforeEach, expect, test } from 'vitest';
import { failuresOf, flip, served } from '../deploying/support.js';
import { connected, get, heldRequest, isAlive, isRefused, load, program } from '../supervisor/harness.js';
import { needs } from '../support/needs.js';
import { PROJECT } from '../support/programs.js';
import { slowed } from '../support/slowdown.js';
import { PATIENTLY, until } from '../support/waiting.js';

const APP = { folder: '/srv/app' };
const UNITS = '/etc/systemd/system';
const [OWN_PORT, ACTIVATED_PORT] = [8080, 80];
const PACKAGES = {
  'sockwright/dist': 'dist',
  'sockwright/package.json': 'package.json',
  koffi: 'node_modules/koffi',
  '@koromix/koffi-linux-x64': 'node_modules/@koromix/koffi-linux-x64',
};

async function outputOf(command, ...args) {
  return (await promisify(execFile)(command, args)).stdout.trim();
}
const systemctl = (...args) => outputOf('systemctl', ...args);
const property = (name) => systemctl('show', '--value', '--property', name, 'app.service');
const journal = () => outputOf('journalctl', '--unit=app.service', '--output=cat');
/** Each look starts a process, so they are further apart than usual. */
const poll = (read) => expect.poll(read, { ...PATIENTLY, interval: 500 });

function write(path, text) {
  mkdirSync(dirname(path), { recursive: true });
  writeFileSync(path, text);
}

/** Copies a unit from the page, where its first line is its path. */
function installUnit(name) {
  const page = readFileSync(join(PROJECT, 'docs/sharing/deployment.md'), 'utf8');
  const blocks = page.match(/(?<=^```ini\n)[^`]*/gm);
  const unit = blocks.find((block) => block.startsWith(`# ${UNITS}/${name}\n`));
  // Only the time that a start may take is changed, since the machine is emulated.
  const patient = unit
    .replace('.cjs run ', `$&--start-timeout-ms=${slowed(30_000)} `)
    .replace(/(?<=^TimeoutStartSec=)\d+/m, (seconds) => slowed(Number(seconds)));
  write(join(UNITS, name), patient);
  return systemctl('daemon-reload');
}

function deploy(release, source) {
  const folder = join(APP.folder, 'releases', `${release}`);
  write(join(folder, 'app.js'), source);
  write(join(folder, 'package.json'), '{ "type": "module" }');
  symlinkSync(join(APP.folder, 'packages/node_modules'), join(folder, 'node_modules'));
  flip(APP, release);
}

const listeningOn = (port, release) =>
  program({
    release,
    before: 'routes.identity = () => ({ uid: process.getuid(), variables: Object.keys(process.env) });',
    listen: `server.listen(${port});`,
  });

beforeEach(async (t) => {
  needs(t, 'virtualMachine');
  for (const [name, source] of Object.entries(PACKAGES))
    cpSync(join(PROJECT, source), join(APP.folder, 'packages/node_modules', name), { recursive: true });
  await installUnit('app.service');
  t.onTestFailed(async () => console.error(await journal()));
  t.onTestFinished(async () => {
    for (const unit of ['app.socket', 'app.service']) await systemctl('stop', unit).catch(() => undefined);
    for (const path of [APP.folder, join(UNITS, 'app.socket'), join(UNITS, 'app.service.d')])
      rmSync(path, { recursive: true, force: true });
  });
});

test('the service starts, reloads under load, outlives a bad release, and stops', async (t) => {
  deploy(1, listeningOn(OWN_PORT, 1));
  await systemctl('start', 'app');
  // The start returned on READY=1, so the first request needs no patience.
  const { value: identity } = await get(OWN_PORT, '/identity');
  expect(identity.uid).toBe(Number(await outputOf('id', '-u', 'app')));
  expect(identity.variables.filter((name) => /^(NOTIFY_|WATCHDOG_|LISTEN_)/.test(name))).toEqual([]);
  const [supervisor, fedAtStart] = [await property('MainPID'), await property('WatchdogTimestampMonotonic')];

  const traffic = load(t, OWN_PORT, ['fresh', 'keep-alive']);
  await served(traffic);
  const finishAcrossReload = await heldRequest(OWN_PORT);
  deploy(2, listeningOn(OWN_PORT, 2));
  await systemctl('reload', 'app');
  expect(await finishAcrossReload()).toMatchObject({ release: 1, value: 'done' });
  expect(await get(OWN_PORT)).toMatchObject({ release: 2 });
  await served(traffic, ({ release }) => release === 2);

  deploy(3, "throw new Error('a bad release');");
  await expect(systemctl('reload', 'app')).rejects.toMatchObject({ code: 1 });
  await served(traffic, ({ release }) => release === 2);
  expect(await failuresOf(traffic)).toEqual([]);
  expect([await property('SubState'), await property('MainPID')]).toEqual(['running', supervisor]);
  await poll(journal).toMatch(/workers ready[^]*reloaded[^]*a bad release[^]*the reload failed/);
  await poll(() => property('WatchdogTimestampMonotonic')).not.toBe(fedAtStart);

  const finishAcrossStop = await heldRequest(OWN_PORT);
  const stopped = systemctl('stop', 'app');
  await until(() => isRefused(OWN_PORT));
  const { pid, value } = await finishAcrossStop();
  await stopped;
  expect([value, isAlive(pid), isAlive(Number(supervisor))]).toEqual(['done', false, false]);
  expect([await property('ActiveState'), await property('Result')]).toEqual(['inactive', 'success']);
});

test('the socket unit starts the service, and keeps port 80 open while the watchdog restarts it', async () => {
  deploy(1, listeningOn(ACTIVATED_PORT, 1));
  // A shorter period than the page's saves half a minute of waiting.
  write(join(UNITS, 'app.service.d/watchdog.conf'), `[Service]\nWatchdogSec=${slowed(800)}ms\n`);
  await installUnit('app.socket');
  await systemctl('start', 'app.socket');
  expect(await property('ActiveState')).toBe('inactive');
  expect((await get(ACTIVATED_PORT, '/identity')).value.uid).not.toBe(0);
  await poll(() => property('SubState')).toBe('running');

  expect(await property('OOMPolicy')).toBe('continue');

  // It outlives a whole period only by feeding the watchdog.
  const [supervisor, since] = [await property('MainPID'), await property('ActiveEnterTimestampMonotonic')];
  const fedForMs = async () => ((await property('WatchdogTimestampMonotonic')) - since) / 1000;
  await poll(fedForMs).toBeGreaterThan(slowed(800));
  expect(await property('NRestarts')).toBe('0');

  const { pid: worker } = await get(ACTIVATED_PORT);
  process.kill(Number(supervisor), 'SIGSTOP');
  await until(() => !isAlive(worker));
  const ask = await connected(ACTIVATED_PORT);
  expect(await ask()).toMatchObject({ status: 200 });
  expect(await property('MainPID')).not.toBe(supervisor);
  await poll(journal).toContain('Watchdog timeout');
});
