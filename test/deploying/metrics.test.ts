// The metrics, as real Prometheus reads them.
import { execFileSync } from 'node:child_process';
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import net from 'node:net';
import { join } from 'node:path';
import { describe, test } from 'vitest';
import { command, freePort, get, HOST, load, program, site, supervised } from '../supervisor/harness.js';
import { needs } from '../support/needs.js';
import { PROJECT } from '../support/programs.js';
import { readAll } from '../support/sockets.js';
import { closed, eventually } from '../support/waiting.js';
import { failuresOf, served, service, sockwright } from './support.js';

const promtool = (args, input) => execFileSync('promtool', args, { input, encoding: 'utf8', stdio: 'pipe' });

describe.concurrent('the metrics', () => {
  test("equal the clients' own counts through a reload and a crash, and no counter falls", async (t) => {
    needs(t, 'prometheus', 'promtool');
    const before = 'routes.fail = (request, response) => void (response.statusCode = 503);';
    const place = await site(t, program({ before }));
    const running = await service(t, place, ['--metrics=0', '--ready-path=/']);
    const { address } = await running.entry({ event: 'metrics' });
    t.expect(address).toMatch(/^127\.0\.0\.1:/);
    const scrapes = { job_name: 'app', scrape_interval: '200ms', static_configs: [{ targets: [address] }] };
    const web = `${HOST}:${await freePort(t)}`;
    command(t, [
      'prometheus',
      `--config.file=${place.write('prometheus.yml', JSON.stringify({ scrape_configs: [scrapes] }))}`,
      `--storage.tsdb.path=${join(place.folder, 'data')}`,
      `--web.listen-address=${web}`,
    ]);
    const query = async (text) => {
      const { data } = await (
        await fetch(`http://${web}/api/v1/query?query=${encodeURIComponent(text)}`)
      ).json();
      return data.result.map(({ value }) => Number(value[1]));
    };
    const reaches = (text, value) => eventually(async () => t.expect(await query(text)).toEqual([value]));
    await reaches('sockwright_serving', 1);

    const traffic = load(t, place.port);
    await served(traffic);
    t.expect((await running.ask('reload')).code).toBe(0);
    await served(traffic);
    t.expect(await failuresOf(traffic)).toEqual([]);
    for (let sent = 0; sent < 3; sent++) await get(place.port, '/fail');
    await get(place.port, '/crash');
    await reaches('sockwright_worker_exits_total{reason="crash"}', 1);
    await reaches('sum(sockwright_slot_serving)', 2);
    await reaches('sockwright_responses_total{class="2xx"}', traffic.answers.length + 1);
    await reaches('sockwright_responses_total{class="5xx"}', 3);
    await reaches('sockwright_reloads_total{result="success"}', 1);
    await reaches('sockwright_worker_exits_total{reason="reload"}', 2);
    await reaches('min(min_over_time(up[5m]))', 1);

    const text = await (await fetch(`http://${address}/metrics`)).text();
    promtool(['check', 'metrics'], text);
    for (const [, name] of text.matchAll(/^# TYPE (\w+) counter/gm))
      t.expect(new Set([0, ...(await query(`resets(${name}[5m])`))]), name).toEqual(new Set([0]));
    for (const { pid } of (await running.status()).workers) t.expect(text).not.toContain(`"${pid}"`);

    const page = readFileSync(join(PROJECT, 'docs/sharing/troubleshooting.md'), 'utf8');
    const [, rules] = /^```yaml\n([^`]*)/m.exec(page);
    t.expect(promtool(['check', 'rules', place.write('rules.yml', rules)])).toContain('SUCCESS');
    for (const name of page.match(/sockwright_\w+/g)) t.expect(text).toContain(`# TYPE ${name} `);
    for (const [, name] of text.matchAll(/^# TYPE sockwright_(\w+)/gm)) t.expect(page).toContain(name);
  });

  test('keep a path as text', async (t) => {
    needs(t, 'promtool');
    const place = await site(t);
    const script = place.write('a"} 1\nb{c="d/app.mjs', program());
    const { supervisor } = await supervised(t, { ...place, script }, { workers: 1 });
    t.expect(supervisor.metrics()).toContain('/a\\"} 1\\nb{c=\\"d/app.mjs"} 1\n');
    promtool(['check', 'metrics'], supervisor.metrics());
  });

  test('are served past silent, oversized and greedy clients, which hold up no stop', async (t) => {
    const running = await service(t, await site(t), ['--workers=1', '--metrics', `${HOST}:0`]);
    const { address } = await running.entry({ event: 'metrics' });
    const open = () => net.connect(Number(address.split(':')[1]), HOST).on('error', () => {});
    const ask = (request) => readAll(open().end(request)).then(String, () => '');
    const silent = Array.from({ length: 100 }, () => open().resume());
    await closed(silent[0]);
    t.expect(await ask(`GET /metrics HTTP/1.1\r\nHost: a\r\nX: ${'x'.repeat(10_000)}\r\n\r\n`)).not.toContain(
      'sockwright_',
    );
    t.expect(
      (await ask('GET /metrics HTTP/1.1\r\nHost: a\r\n\r\n'.repeat(200))).split('# HELP sockwright_serving')
        .length,
    ).toBeLessThan(3);
    t.expect((await fetch(`http://${address}/`)).status).toBe(404);
    t.expect(await (await fetch(`http://${address}/metrics`)).text()).toContain('sockwright_serving 1\n');
    t.expect((await running.ask('stop')).code).toBe(0);
    await Promise.all(silent.map((socket) => socket.destroyed || closed(socket)));
  });

  test('need an address that is valid and free', async (t) => {
    const place = await site(t);
    const taken = net.createServer().listen(0, HOST);
    t.onTestFinished(() => void taken.close());
    await once(taken, 'listening');
    const run = (address) => sockwright(t, ['run', `--metrics=${address}`, place.script], { env: place.env });
    t.expect(await run('99999')).toEqual({
      code: 2,
      output: t.expect.stringContaining('--metrics must be a port'),
    });
    t.expect(await run(taken.address().port)).toEqual({
      code: 1,
      output: t.expect.stringMatching(/--metrics.*EADDRINUSE/),
    });
  });
});
